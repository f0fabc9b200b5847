// What every collection promises about its memory.
import {
  arenaAllocator,
  cappedAllocator,
  freeListAllocator,
  heapAllocator,
  trackingAllocator,
  wasmAllocator,
} from "allokit";
import { ArrayList, ByteWriter, HashMap, HashSet, MultiArrayList, PriorityQueue } from "allokit/collections";
import {
  checkAllAllocationFailures,
  checkOnlyInjected,
  failingAllocator,
  testingAllocator,
} from "allokit/testing";
import { describe, expect, test } from "vitest";
import { here, range, thrownBy } from "../helpers.ts";
import { ALLOCATORS, fill, growingWasm } from "./allocators.ts";

const EMPTIED = "This memory was emptied: its WebAssembly.Memory grew, or it was transferred";
const PAIR = { n: Uint32Array, half: Float64Array };
const pairOf = (n) => ({ n, half: n / 2 });
const textOf = (n) => String(n).padStart(19, "k");

/**
 * `add` inserts item n, and `read` gives the numbers of all the items. An item has `dataBytes` of the user's, and
 * may take `maxItemBytes`, as the manual promises. `ownBytes` is what `add` and `read` themselves allocate.
 */
const KINDS = Object.entries({
  "a HashMap of numbers": {
    create: (allocator) => new HashMap(allocator, Float64Array, PAIR),
    add: (map, n) => map.set(n, pairOf(n)),
    read: (map) => [...map.keys()].map((key) => map.get(key).half * 2),
    dataBytes: 20,
    maxItemBytes: 28,
  },
  "a HashMap of strings": {
    create: (allocator) => new HashMap(allocator, String, Uint32Array),
    add: (map, n) => map.set(textOf(n), n),
    read: (map) => [...map.keys()].map((key) => map.get(key)),
    dataBytes: 23,
    maxItemBytes: 40,
  },
  "a HashSet": {
    create: (allocator) => new HashSet(allocator, Int32Array),
    add: (set, n) => set.add(n),
    read: (set) => [...set].map((key) => set.indexOf(key)),
    dataBytes: 4,
    maxItemBytes: 12,
  },
  "a MultiArrayList": {
    create: (allocator) => new MultiArrayList(allocator, PAIR),
    add: (list, n) => list.append(pairOf(n)),
    read: (list) => [...list].map(({ n, half }) => (n + half * 2) / 2),
    dataBytes: 12,
  },
  "a PriorityQueue": {
    create: (allocator) => new PriorityQueue(allocator, Float64Array),
    add: (queue, n) => queue.push(n),
    read: (queue) =>
      range(queue.length)
        .map(() => queue.pop())
        .map((n) => [n, queue.push(n)][0]),
    dataBytes: 8,
  },
  "a ByteWriter": {
    create: (allocator) => new ByteWriter(allocator),
    add: (writer, n) =>
      n % 2 === 0 ? writer.writeUint32(n, true) : writer.writeBytes(new Uint8Array(Uint32Array.of(n).buffer)),
    read: (writer) => [...new Uint32Array(writer.items.slice().buffer)],
    dataBytes: 4,
    ownBytes: 1200,
  },
});

/** `failingAllocator` goes on failing. This one fails a single call. */
function failingOnce(parent, failAt) {
  let current = failingAllocator(parent, { failAt });
  const call =
    (name) =>
    (...args) => {
      try {
        return current[name](...args);
      } catch (error) {
        current = parent;
        throw error;
      }
    };
  return { alloc: call("alloc"), realloc: call("realloc"), free: call("free") };
}

/** The heap, and the set of its live blocks. */
function listingBlocks() {
  const [heap, blocks] = [heapAllocator(), new Set()];
  const listed = (block) => blocks.add(block) && block;
  const allocator = {
    alloc: (...request) => listed(heap.alloc(...request)),
    realloc: (block, ...request) => blocks.delete(block) && listed(heap.realloc(block, ...request)),
    free: (block) => blocks.delete(block),
  };
  return { allocator, blocks };
}

describe.each(KINDS)(
  "%s",
  (_name, { create, add, read, dataBytes, maxItemBytes = dataBytes, ownBytes = 0 }) => {
    function exercise(allocator, count = 200) {
      using collection = create(allocator);
      for (const n of range(count)) add(collection, n);
      collection.sort?.((a, b) => b - a);
      collection.sort?.((a, b) => (collection.indexOf?.(collection.keyAt(b)) ?? b) - a);
      return read(collection);
    }

    test.each(ALLOCATORS)("works in the %s allocator, and frees all that it took", (_, createAllocator) => {
      const parent = createAllocator();
      using allocator = trackingAllocator(parent);
      expect(exercise(allocator)).toEqual(range(200));
      parent.dispose?.();
    });

    test("holds nothing until the first insertion, and then keeps its data in the allocator", () => {
      using allocator = testingAllocator();
      using collection = create(allocator);
      expect([read(collection), allocator.stats().allocations]).toEqual([[], 0]);
      for (const n of range(1000)) add(collection, n);
      expect(allocator.stats().liveBytes).toBeGreaterThanOrEqual(1000 * dataBytes);
      expect(allocator.stats().liveBytes).toBeLessThanOrEqual(2000 * maxItemBytes);
    });

    test("makes the same allocations each time, and leaks nothing when any of them fails", async () => {
      await expect(
        checkAllAllocationFailures((allocator) => exercise(allocator, 40)),
      ).resolves.toBeUndefined();
    });

    test("a refused insertion leaves it as it was, and it can go on", () => {
      for (let failAt = 0, refusals = 1; refusals > 0; failAt++) {
        using tracker = trackingAllocator(heapAllocator());
        using collection = create(failingOnce(tracker, failAt));
        refusals = 0;
        for (const n of range(40)) {
          const { liveBytes } = tracker.stats();
          try {
            add(collection, n);
          } catch (error) {
            refusals++;
            expect([error.code, read(collection), tracker.stats().liveBytes]).toEqual([
              "ERR_OUT_OF_MEMORY",
              range(n),
              liveBytes,
            ]);
            add(collection, n);
          }
        }
        expect([read(collection), refusals > 0 || failAt > 0]).toEqual([range(40), true]);
      }
    });

    test.each([1000, 5000, 33_000, 70_001])(
      "holds nine tenths of the items that a cap of %d bytes has room for",
      (maxBytes) => {
        using allocator = testingAllocator();
        using collection = create(cappedAllocator(allocator, { maxBytes }));
        const fitted = fill(collection, add);
        expect(fitted * maxItemBytes).toBeGreaterThan(maxBytes * 0.9);
        expect(read(collection)).toEqual(range(fitted));
      },
    );

    test.each([
      ["a limit on blocks", () => cappedAllocator(heapAllocator(), { maxBlockBytes: 3000 })],
      ["a limit on allocations", () => cappedAllocator(heapAllocator(), { maxAllocations: 9 })],
      ["a free list", () => freeListAllocator(new Uint8Array(10_000))],
      ["an arena over a cap", () => arenaAllocator(cappedAllocator(heapAllocator(), { maxBytes: 30_000 }))],
    ])("stays whole when it runs into %s", (_, createAllocator) => {
      using allocator = trackingAllocator(createAllocator());
      using collection = create(allocator);
      const fitted = fill(collection, add);
      expect([read(collection), fitted > 3]).toEqual([range(fitted), true]);
    });

    test("takes nothing but what was injected", async () => {
      const check = checkOnlyInjected(({ allocator }) => exercise(allocator), {
        maxBytes: ownBytes,
      });
      await expect(check).resolves.toBeUndefined();
    });

    test("says that its memory was emptied, and can still be disposed", () => {
      const wasm = growingWasm();
      using allocator = trackingAllocator(wasm.allocator);
      using collection = create(allocator);
      for (const n of range(3)) add(collection, n);
      wasm.grow();
      for (const step of [() => read(collection), () => add(collection, 2), () => add(collection, 3)]) {
        expect(step).toThrow(new TypeError(EMPTIED));
      }
    });

    test("gives no wrong answer when any one of its blocks is transferred", () => {
      for (let victim = 0, count = 1; victim < count; victim++) {
        const { allocator, blocks } = listingBlocks();
        const collection = create(allocator);
        add(collection, 0);
        count = blocks.size;
        structuredClone(0, { transfer: [[...blocks][victim].buffer] });
        expect(() => add(collection, 1)).toThrow(EMPTIED);
        let seen = [0];
        try {
          seen = read(collection);
        } catch (error) {
          expect(error.message).toBe(EMPTIED);
        }
        expect(seen).toEqual([0]);
      }
    });

    test("refuses insertions once it is disposed", () => {
      const collection = create(heapAllocator());
      add(collection, 0);
      collection.dispose();
      collection.dispose();
      expect([thrownBy(() => add(collection, 0)).code, read(collection)]).toEqual(["ERR_DISPOSED", []]);
    });
  },
);

test("a refusal and a leak report point at the user's line", () => {
  const allocator = trackingAllocator(cappedAllocator(heapAllocator(), { maxBytes: 500 }), { stacks: true });
  const map = new HashMap(allocator, String, PAIR);
  const [, leakLine] = [map.getOrPut("a"), here()];
  const [refusal, refusalLine] = [thrownBy(() => map.getOrPut("b".repeat(500))), here()];
  expect(thrownBy(() => allocator.assertNoLeaks()).message).toContain(leakLine);
  expect(refusal.stack.split("\n")[1]).toContain(refusalLine);
});

test("a map that fills its cap can still sort, and delete and insert", () => {
  using allocator = testingAllocator();
  using map = new HashMap(cappedAllocator(allocator, { maxBytes: 10_000 }), String, Uint32Array);
  const size = fill(map, (_, n) => map.set(textOf(n), n));
  try {
    map.sort((a, b) => map.get(map.keyAt(a)) - b);
  } catch (error) {
    // A lookup during a sort may need memory.
    expect(error.code).toBe("ERR_OUT_OF_MEMORY");
  }
  expect(range(size).map((n) => map.indexOf(textOf(n)))).toEqual(range(size));
  map.sort((a, b) => map.columns.value[b] - map.columns.value[a]);
  expect(range(size).map((n) => map.indexOf(textOf(n)))).toEqual(range(size).reverse());
  for (const n of range(500)) {
    map.delete(textOf(n));
    map.set(textOf(n + size), n);
  }
  expect([map.size, map.get(textOf(size + 499))]).toEqual([size, 499]);
});

test("a refusal that names no limit, as malloc's does, also makes a list ask for less", () => {
  const memory = new WebAssembly.Memory({ initial: 1 });
  let calls = 0;
  const malloc = (bytes) => (bytes > 100 ? 0 : 128 * ++calls);
  const list = new ArrayList(wasmAllocator({ memory, malloc, free() {} }), Uint8Array);
  expect(fill(list, (_, n) => list.append(n))).toBe(100);
});

test.each([0x00, 0x01, 0xdd, 0xff])("a search ends in a set whose memory was overwritten with %d", (byte) => {
  const { allocator, blocks } = listingBlocks();
  const set = new HashSet(allocator, Int32Array).add(1);
  for (const block of blocks) new Uint8Array(block.buffer).fill(byte);
  let outcome: unknown;
  try {
    outcome = set.has(2);
  } catch (error) {
    outcome = error.code;
  }
  expect([false, "ERR_MEMORY_CORRUPTED"]).toContain(outcome);
});

test.each([
  [ArrayList, Uint8Array],
  [HashMap, String, Uint8Array],
  [HashSet, String],
  [MultiArrayList, PAIR],
  [PriorityQueue, Uint8Array, undefined],
  [ByteWriter],
])("an option that a constructor does not have is refused (%#)", (Collection, ...args) => {
  expect(() => new Collection(heapAllocator(), ...args, { maxBytes: 1 })).toThrow('no option "maxBytes"');
});
