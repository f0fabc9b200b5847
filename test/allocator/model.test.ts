import {
  arenaAllocator,
  cappedAllocator,
  fallbackAllocator,
  fixedBufferAllocator,
  freeListAllocator,
  heapAllocator,
  slabAllocator,
  trackingAllocator,
  wasmAllocator,
} from "allokit";
import { debugAllocator } from "allokit/testing";
import fc from "fast-check";
import { expect, test } from "vitest";
import { sqlite } from "../fixtures/sqlite.js";

const { heap: sqliteHeap } = await sqlite();

const ROOTS = {
  heap: heapAllocator,
  "free list": () => freeListAllocator(new Uint8Array(12_001).fill(9).subarray(1)),
  wasm: () => wasmAllocator(sqliteHeap),
};

const LAYERS = {
  tracking: (parent) => trackingAllocator(parent),
  capped: (parent) => cappedAllocator(parent, { maxBytes: 9000 }),
  arena: (parent) => arenaAllocator(parent, { chunkBytes: 256 }),
  slab: (parent) => slabAllocator(parent, { retainBytes: 2048 }),
  debug: (parent) => debugAllocator(parent, { quarantineBytes: 1024 }),
  fallback: (parent) =>
    fallbackAllocator(fixedBufferAllocator(new Uint8Array(301).fill(9).subarray(1)), parent),
};

/** Refuses where the pattern says, and makes unzeroed memory dirty. */
function unreliable(parent, pattern) {
  let calls = 0;
  const maybeRefuse = () => {
    if (pattern[calls++ % pattern.length] === 0)
      throw Object.assign(new Error(), { code: "ERR_OUT_OF_MEMORY" });
  };
  return {
    alloc(type, length, options) {
      maybeRefuse();
      const block = parent.alloc(type, length, options);
      return options?.zero === false ? block.fill(0x55) : block;
    },
    realloc(block, length, options) {
      maybeRefuse();
      return parent.realloc(block, length, options);
    },
    free: (block) => parent.free(block),
  };
}

const bytesOf = (block) => new Uint8Array(block.buffer, block.byteOffset, block.byteLength);
const isAll = (bytes, value) => bytes.every((byte) => byte === value);

const step = fc.record({
  action: fc.constantFrom(
    "alloc",
    "alloc",
    "alloc",
    "alloc",
    "realloc",
    "realloc",
    "realloc",
    "free",
    "free",
    "reset",
  ),
  type: fc.constantFrom(Uint8Array, Buffer, Int16Array, Float64Array),
  length: fc.oneof(fc.nat(12), fc.nat(400)),
  options: fc.record({ alignment: fc.constantFrom(1, 4, 64), zero: fc.boolean() }, { requiredKeys: [] }),
  // Counted from the newest block, which arenas treat specially.
  age: fc.oneof(fc.constant(0), fc.nat(30)),
});

function drive(rootKind, kinds, pattern, steps) {
  const base = ROOTS[rootKind]();
  const root = trackingAllocator(base);
  const layers = [];
  for (const kind of kinds) layers.push(LAYERS[kind](layers.at(-1) ?? unreliable(root, pattern)));
  const top = layers.at(-1);
  const live = [];
  let mark = 0;

  const accept = (block, keptBytes, { length, options }) => {
    expect([block.length, length && block.byteOffset % (options.alignment ?? 1)]).toEqual([length, 0]);
    if (options.zero !== false) expect(isAll(bytesOf(block).subarray(keptBytes), 0)).toBe(true);
    mark = (mark % 250) + 1;
    bytesOf(block).fill(mark);
    return { block, mark };
  };

  for (const next of steps) {
    const index = live.length - 1 - (next.age % live.length);
    const old = live[index];
    try {
      if (next.action === "alloc") {
        live.push(accept(top.alloc(next.type, next.length, next.options), 0, next));
      } else if (next.action === "realloc" && old) {
        const oldBytes = old.block.byteLength;
        const block = top.realloc(old.block, next.length, next.options);
        expect(isAll(bytesOf(block).subarray(0, oldBytes), old.mark)).toBe(true);
        live[index] = accept(block, oldBytes, next);
      } else if (next.action === "free" && old) {
        top.free(live.splice(index, 1)[0].block);
      } else if (next.action === "reset" && top.reset) {
        top.reset(next.options.zero ? { retainBytes: next.length * 4 } : undefined);
        live.length = 0;
      }
    } catch (error) {
      if (error.code !== "ERR_OUT_OF_MEMORY") throw error;
    }
    // Each block has a mark of its own, so an overlap or a lost byte shows here.
    expect(live.every(({ block, mark }) => isAll(bytesOf(block), mark))).toBe(true);
    const liveBytes = live.reduce((sum, { block }) => sum + block.byteLength, 0);
    if (kinds.at(-1) === "arena") expect(top.stats().liveBytes).toBeGreaterThanOrEqual(liveBytes);
    else if (top.stats) expect(top.stats().liveBytes).toBe(liveBytes);
    if (kinds.length === 1 && top.stats?.().retainedBytes !== undefined) {
      expect(top.stats().liveBytes + top.stats().retainedBytes).toBe(root.stats().liveBytes);
    }
  }
  for (const { block } of live) top.free(block);
  for (const layer of layers.reverse()) layer.dispose?.();
  expect(root.stats()).toMatchObject({ liveBytes: 0, liveBlocks: 0 });
  if (rootKind === "free list") expect(base.stats().largestFreeBytes).toBe(12_000);
}

test("random stacks over a parent that fails: no overlap, no stale byte, exact books, nothing left", () => {
  const kinds = fc.array(fc.constantFrom(...Object.keys(LAYERS)), { minLength: 1, maxLength: 4 });
  const pattern = fc.array(fc.nat(6), { minLength: 1, maxLength: 20 });
  const steps = fc.array(step, { maxLength: 60, size: "max" });
  fc.assert(fc.property(fc.constantFrom(...Object.keys(ROOTS)), kinds, pattern, steps, drive), {
    seed: 1,
    numRuns: Number(process.env.MODEL_RUNS ?? 900),
  });
});
