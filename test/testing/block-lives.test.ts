// A testing allocator hears when a block begins and ends, also inside an arena, a slab, a collection or a pool.
// A testing pool shows it, by refusing an input that has ended.
import {
  arenaAllocator,
  defineTask,
  fallbackAllocator,
  fixedBufferAllocator,
  freeListAllocator,
  heapAllocator,
  inlinePool,
  sharedAllocator,
  slabAllocator,
  trackingAllocator,
} from "allokit";
import { ArrayList, ByteWriter, HashSet, MultiArrayList } from "allokit/collections";
import { checkAllAllocationFailures, testingAllocator, testingPool } from "allokit/testing";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { here, range, rejectionOf } from "../helpers.ts";

const ignoring = defineTask(import.meta.url, "ignoring", () => {});
const refusing = testingPool({ concurrency: 1, run: async () => {} });

const hasEnded = (value) =>
  refusing.run(ignoring, value).then(
    () => false,
    (error) => error.code === "ERR_MEMORY_CORRUPTED" || Promise.reject(error),
  );

const sharedWasmBytes = () =>
  new Uint8Array(new WebAssembly.Memory({ initial: 2, maximum: 2, shared: true }).buffer);

const STACKS = {
  "an arena": (parent) => arenaAllocator(parent, { chunkBytes: 256 }),
  "a slab": slabAllocator,
  "an arena over a tracker": (parent) => arenaAllocator(trackingAllocator(parent)),
  "an arena over a slab": (parent) => arenaAllocator(slabAllocator(parent), { chunkBytes: 64 }),
  "a slab over an arena": (parent) => slabAllocator(arenaAllocator(parent)),
  "an arena over an arena": (parent) => arenaAllocator(arenaAllocator(parent), { chunkBytes: 64 }),
  "an arena over a free list": (parent) =>
    arenaAllocator(freeListAllocator(parent.alloc(Uint8Array, 200_000))),
};

const step = fc.tuple(
  fc.constantFrom("alloc", "alloc", "alloc", "realloc", "realloc", "free", "free", "reset"),
  fc.integer({ min: 1, max: 600 }),
  fc.nat(3),
  fc.constantFrom(undefined, undefined, 64),
);

test.for(Object.entries(STACKS))(
  "in %s, exactly the blocks that were given back have ended",
  async ([, create]) => {
    const property = fc.asyncProperty(fc.array(step, { maxLength: 25, size: "max" }), async (steps) => {
      const allocator = create(testingAllocator());
      const [all, live] = [new Set(), []];
      for (const [method, length, pick, alignment] of steps) {
        const taken = method === "alloc" || method === "reset" ? [] : live.splice(-1 - pick, 1);
        if (method === "alloc") live.push(allocator.alloc(Uint8Array, length, { alignment }));
        else if (method === "reset" && allocator.reset) allocator.reset(void live.splice(0));
        else if (method === "free") for (const block of taken) allocator.free(block);
        else for (const block of taken) live.push(allocator.realloc(block, length, { alignment }));
        for (const block of live) all.add(block);
        expect(await hasEnded(live)).toBe(false);
      }
      for (const block of all) expect(await hasEnded(block)).toBe(!live.includes(block));
    });
    await fc.assert(property, { seed: 29, numRuns: 25 });
  },
);

test("a block stays ended when its bytes are given out again, and the report names its line", async () => {
  const arena = arenaAllocator(testingAllocator());
  const [stale, line] = [arena.alloc(Uint8Array, 8), here()];
  arena.reset();
  const fresh = arena.alloc(Uint8Array, 8);
  expect([fresh.byteOffset, await hasEnded(fresh)]).toEqual([stale.byteOffset, false]);
  expect((await rejectionOf(refusing.run(ignoring, stale))).message).toMatch(
    RegExp(`^A block \\(8 B\\) of an arena or a slab was passed to .*\n  allocated at .*${line}`),
  );
});

test("the end of a chunk ends the blocks that were cut from it, at any depth", async () => {
  const outer = arenaAllocator(testingAllocator());
  const block = arenaAllocator(slabAllocator(outer)).alloc(Uint8Array, 8);
  outer.reset();
  expect(await hasEnded(block)).toBe(true);
});

test("an arena ends no block but its own", async () => {
  const parent = testingAllocator();
  const [one, other] = [arenaAllocator(parent), arenaAllocator(parent)];
  const blocks = [one, other, parent].map((allocator) => allocator.alloc(Uint8Array, 8));
  for (const block of [blocks[0].subarray(0, 4), blocks[1], blocks[2]]) one.free(block);
  expect(await hasEnded(blocks)).toBe(false);
});

test.for([arenaAllocator, slabAllocator])(
  "a sweep reaches inside, though the first chunk is another's (%#)",
  async (wrap) => {
    let trials = 0;
    const work = (allocator) => {
      trials++;
      const first = fixedBufferAllocator(testingAllocator().alloc(Uint8Array, 64));
      using parts = wrap(
        fallbackAllocator(first, allocator),
        wrap === arenaAllocator ? { chunkBytes: 64 } : {},
      );
      const filler = parts.alloc(Uint8Array, 64);
      try {
        for (const _ of range(10)) parts.free(parts.alloc(Uint8Array, 8));
      } finally {
        parts.free(filler);
      }
    };
    await checkAllAllocationFailures(work);
    expect(trials).toBeGreaterThanOrEqual(1 + 10 + 1);
  },
);

test("beyond the most blocks that are watched, none is blamed", async () => {
  const slab = slabAllocator(arenaAllocator(testingAllocator()));
  const early = slab.alloc(Uint8Array, 100);
  slab.free(early);
  const blocks = range(70_000).map(() => slab.alloc(Uint8Array, 1));
  expect(await hasEnded([slab.alloc(Uint8Array, 100), blocks.at(-1)])).toBe(false);
  expect(await hasEnded(early)).toBe(true);
});

test.for([
  ["an ArrayList's items", (memory) => new ArrayList(memory, Uint8Array), "append", 1, (list) => list.items],
  ["a ByteWriter's items", (memory) => new ByteWriter(memory), "writeUint8", 1, (writer) => writer.items],
  [
    "columns",
    (memory) => new MultiArrayList(memory, { x: Uint8Array }),
    "append",
    { x: 1 },
    (list) => list.columns,
  ],
  ["toBlocks()", (memory) => new HashSet(memory, Int32Array), "add", undefined, (set) => set.toBlocks()],
])("what is kept of %s ends when it grows, even in place", async ([, create, method, item, viewsOf]) => {
  const collection = create(arenaAllocator(testingAllocator()));
  collection[method](item ?? 0);
  const views = viewsOf(collection);
  expect(await hasEnded(views)).toBe(false);
  for (const n of range(200)) collection[method](item ?? n);
  expect([await hasEnded(views), await hasEnded(viewsOf(collection))]).toEqual([true, false]);
});

test.for([heapAllocator, sharedAllocator])(
  "a task's scratch memory ends with the task (%#)",
  async (create) => {
    const kept = [];
    const keeping = defineTask(import.meta.url, "keeping", async (_, { allocator }) => {
      kept.push(allocator.alloc(Uint8Array, 8));
      return await hasEnded(kept);
    });
    const hadEnded = await inlinePool({ allocator: testingAllocator(create()) }).run(keeping);
    expect([hadEnded, await hasEnded(kept)]).toEqual([false, true]);
  },
);

describe.each([
  ["a shared WebAssembly memory", sharedWasmBytes],
  ["a frozen buffer", () => new Uint8Array(Object.freeze(new SharedArrayBuffer(2 ** 17)))],
])("in %s", (_name, bytes) => {
  test("a sweep fails each allocation, also inside an arena", async () => {
    let trials = 0;
    const work = (allocator) => {
      trials++;
      using arena = arenaAllocator(allocator);
      for (const _ of range(3)) arena.alloc(Uint8Array, 8);
    };
    await checkAllAllocationFailures(work, { allocator: freeListAllocator(bytes()) });
    expect(trials).toBe(1 + 3 + 1);
  });

  test("a part of a freed block is found", async () => {
    using allocator = testingAllocator(freeListAllocator(bytes()));
    const block = allocator.alloc(Uint8Array, 8);
    allocator.free(block);
    expect(await hasEnded(block.subarray(2))).toBe(true);
  });
});

describe("the keys of earlier releases", () => {
  const [HOOK, RANGES] = [Symbol.for("allokit.failurePoint"), Symbol.for("allokit.freedRanges")];

  test.each([arenaAllocator, slabAllocator])("their sweep's hook hears of each request (%#)", (wrap) => {
    for (const parent of [heapAllocator(), testingAllocator()]) {
      const requests = [];
      const alloc = (...request) => {
        const chunk = parent.alloc(...request);
        Object.defineProperty(chunk.buffer, HOOK, { value: (bytes) => requests.push(bytes) });
        return chunk;
      };
      const allocator = wrap({ alloc, realloc() {}, free() {} });
      allocator.free(allocator.alloc(Uint8Array, 8));
      allocator.alloc(Uint8Array, 7);
      expect(requests).toEqual([7]);
    }
  });

  test("their arena finds our sweep's hook", async () => {
    const refusals = [];
    await checkAllAllocationFailures((allocator) => {
      const chunk = allocator.alloc(Uint8Array, 64);
      try {
        chunk.buffer[HOOK](5);
      } catch (error) {
        refusals.push([error.requested, "isStaged" in error]);
        throw error;
      } finally {
        allocator.free(chunk);
      }
    });
    expect(refusals).toEqual([[5, true]]);
  });

  test("their freed ranges are found, and they find ours", async () => {
    const theirs = new Uint8Array(16);
    const report = () => Object.assign(new Error("freed"), { code: "ERR_MEMORY_CORRUPTED" });
    Object.defineProperty(theirs.buffer, RANGES, {
      value: new Set([{ start: 8, end: 16, isReturned: false, report }]),
    });
    expect([await hasEnded(theirs.subarray(0, 8)), await hasEnded(theirs.subarray(8))]).toEqual([
      false,
      true,
    ]);

    const allocator = testingAllocator();
    const ours = allocator.alloc(Uint8Array, 8);
    allocator.free(ours);
    const [freed] = ours.buffer[RANGES];
    expect(freed).toMatchObject({ start: ours.byteOffset, end: ours.byteOffset + 8, isReturned: false });
    expect(freed.report("was used").message).toMatch(/^A block \(8 B\) was used\n/);
  });
});
