import {
  ArrayList,
  arenaAllocator,
  dupe,
  fallbackAllocator,
  fixedBufferAllocator,
  freeListAllocator,
  heapAllocator as heap,
  slabAllocator,
  trackingAllocator,
  wasmAllocator,
} from "allokit";
import { debugAllocator, testingAllocator } from "allokit/testing";
import { describe, expect, test } from "vitest";
import { script, thrownBy } from "../helpers.ts";

const CAUSE = /WebAssembly\.Memory gr[eo]w/;

/** A tracked heap in a real memory, which never reuses an address and grows when it is full. */
function growing() {
  const memory = new WebAssembly.Memory({ initial: 1, maximum: 64 });
  let top = 8;
  const malloc = (bytes) => {
    const pointer = top;
    top += Math.ceil(bytes / 8) * 8;
    while (top > memory.buffer.byteLength) memory.grow(1);
    return pointer;
  };
  const wasm = wasmAllocator({ memory, malloc, free() {} });
  return { wasm, root: trackingAllocator(wasm), grow: () => memory.grow(1) };
}

describe.each(Object.entries({ arenaAllocator, slabAllocator, debugAllocator }))("%s", (_name, wrap) => {
  test.each([2, 9, 5000])(
    "realloc of an emptied block to %d names the cause, and it can be freed",
    (length) => {
      const { root, grow } = growing();
      const memory = wrap(root);
      const blocks = [memory.alloc(Uint8Array, 8), memory.alloc(Uint8Array, 8)];
      grow();
      for (const block of blocks.reverse()) {
        expect(() => memory.realloc(block, length)).toThrow(CAUSE);
        memory.free(block);
      }
      memory.dispose();
      root.assertNoLeaks();
    },
  );

  test("a realloc that empties its own source names the cause, and leaks nothing", () => {
    const { root } = growing();
    const memory = wrap(root);
    const blocks = [memory.alloc(Uint8Array, 8), memory.alloc(Uint8Array, 8)];
    expect(() => memory.realloc(blocks[0], 100_000)).toThrow(CAUSE);
    for (const block of blocks) memory.free(block);
    memory.dispose();
    root.assertNoLeaks();
  });
});

test("an arena whose chunk was emptied says so, and works again after a reset", () => {
  const { root, grow } = growing();
  const arena = arenaAllocator(root);
  arena.alloc(Uint8Array, 8);
  grow();
  expect(() => arena.alloc(Uint8Array, 8, { zero: false })).toThrow(CAUSE);
  arena.reset();
  expect(arena.alloc(Uint8Array, 8)).toHaveLength(8);
  expect([arena.stats(), root.stats().liveBlocks]).toEqual([{ liveBytes: 8, retainedBytes: 4088 }, 1]);
});

test("a slab whose idle blocks were emptied says so, and gives them back", () => {
  const { root, grow } = growing();
  const slab = slabAllocator(root);
  for (const length of [8, 100]) slab.free(slab.alloc(Uint8Array, length));
  grow();
  expect(() => slab.alloc(Uint8Array, 8, { zero: false })).toThrow(CAUSE);
  root.assertNoLeaks();
  expect(slab.alloc(Uint8Array, 100)).toHaveLength(100);
});

test.each([fixedBufferAllocator, freeListAllocator])(
  "supplied memory that was emptied is named (%#)",
  (over) => {
    const { root, grow } = growing();
    const memory = over(root.alloc(Uint8Array, 100));
    const block = memory.alloc(Uint8Array, 8);
    grow();
    expect(() => memory.alloc(Uint8Array, 8)).toThrow(CAUSE);
    expect(() => memory.realloc(block, 4)).toThrow(CAUSE);
    memory.free(block);
    expect(() => over(block)).toThrow(CAUSE);
  },
);

test("a fallback cannot move an emptied block to its other allocator, and the block stays whole", () => {
  const { wasm, grow } = growing();
  const refuse = () => heap().alloc(Uint8Array, 2 ** 60);
  const primary = { alloc: (...args) => wasm.alloc(...args), realloc: refuse, free: refuse };
  using secondary = trackingAllocator(heap());
  const memory = fallbackAllocator(primary, secondary);
  const block = memory.alloc(Uint8Array, 2).fill(5);
  grow();
  expect(() => memory.realloc(block, 4)).toThrow(CAUSE);
  expect(wasm.view(block)).toEqual(Uint8Array.of(5, 5));
});

test("dupe refuses a source that was emptied, before or by its own allocation", () => {
  const { root } = growing();
  const block = root.alloc(Uint8Array, 40_000);
  expect(() => dupe(root, block)).toThrow(CAUSE);
  expect(() => dupe(heap(), block)).toThrow(CAUSE);
  expect(root.stats().liveBlocks).toBe(1);
});

test.each([heap, testingAllocator])(
  "realloc of a transferred block does not pass zeros off as it (%#)",
  (create) => {
    const memory = create();
    const block = memory.alloc(Uint8Array, 8);
    const part = block.subarray(2);
    structuredClone(block, { transfer: [block.buffer] });
    for (const emptied of [block, part]) expect(() => memory.realloc(emptied, 9)).toThrow(/transferred/);
    memory.free(block);
  },
);

test("a list follows growth that it causes, and every use after any other names the cause", () => {
  const { root, grow } = growing();
  const list = new ArrayList(root, Float64Array);
  for (let number = 0; number < 10_000; number++) list.append(number);
  expect([list.get(1), list.get(9999)]).toEqual([1, 9999]);
  grow();
  const calls = [
    ...["append", "get", "orderedRemove", "swapRemove", "ensureCapacity", "resize", "shrinkAndFree"].map(
      (name) => [name, 1],
    ),
    ["resize", 0],
    ["set", 0, 1],
    ["insert", 0, 1],
    ["appendSlice", [1]],
    ["pop"],
    ["clone"],
    ["toOwnedSlice"],
  ];
  for (const [name, ...args] of calls)
    expect(thrownBy(() => list[name](...args)).message, name).toMatch(CAUSE);
  expect(() => list.items).toThrow(CAUSE);
  expect(() => [...list]).toThrow(CAUSE);
  list.dispose();
  root.assertNoLeaks();
});

test("a list refuses a slice that its own growth has emptied", () => {
  const { root } = growing();
  const list = new ArrayList(root, Uint8Array);
  expect(() => list.appendSlice(root.alloc(Uint8Array, 40_000))).toThrow(CAUSE);
  expect(list.length).toBe(0);
});

test("pinning a buffer of whole WebAssembly pages starts no full collection", async () => {
  const { stdout } = await script(`
    import { GCProfiler } from "node:v8";
    import { arenaAllocator, fixedBufferAllocator, heapAllocator, slabAllocator } from "allokit";
    const profiler = new GCProfiler();
    profiler.start();
    for (const wrap of [arenaAllocator, slabAllocator]) wrap(heapAllocator()).alloc(Uint8Array, 65536);
    fixedBufferAllocator(new Uint8Array(65536));
    console.log(profiler.stop().statistics.filter(({ gcType }) => gcType === "MarkSweepCompact").length);`);
  expect(stdout).toBe("0\n");
});
