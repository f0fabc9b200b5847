// What a collection holds at a full cap, and how much work it does there.
import assert from "node:assert/strict";
import {
  arenaAllocator,
  cappedAllocator,
  fallbackAllocator,
  fixedBufferAllocator,
  freeListAllocator,
  heapAllocator,
  OutOfMemoryError,
  trackingAllocator,
} from "allokit";
import { ArrayList, ByteWriter, HashMap, HashSet, MultiArrayList, PriorityQueue } from "allokit/collections";
import {
  checkAllAllocationFailures,
  debugAllocator,
  failingAllocator,
  testingAllocator,
} from "allokit/testing";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { range } from "../helpers.ts";
import { fill, isRefused, randomFrom } from "./allocators.ts";

const cap = (options) => cappedAllocator(heapAllocator(), options);
const textOf = (n, length = 19) => String(n).padStart(length, "k");

/** Counts the calls that reach `parent`, and the bytes of the blocks that it resizes. */
function counting(parent) {
  const counts = { calls: 0, copiedBytes: 0 };
  const allocator = {
    alloc(...request) {
      counts.calls++;
      return parent.alloc(...request);
    },
    realloc(block, ...request) {
      const { byteLength } = block;
      counts.calls++;
      const resized = parent.realloc(block, ...request);
      counts.copiedBytes += byteLength;
      return resized;
    },
    free: (block) => parent.free(block),
  };
  return { allocator, counts };
}

/** A user's allocator, whose refusals have no figures. */
function withoutFigures(parent) {
  const call =
    (name) =>
    (...args) => {
      try {
        return parent[name](...args);
      } catch {
        throw new OutOfMemoryError("no");
      }
    };
  return { alloc: call("alloc"), realloc: call("realloc"), free: (block) => parent.free(block) };
}

/** An item takes `itemBytes`, of which at most `widestBytes` need lie in one block. */
const KINDS = Object.entries({
  ArrayList: [(memory) => new ArrayList(memory, Int32Array), (list, n) => list.append(n), 4, 4],
  ByteWriter: [(memory) => new ByteWriter(memory), (writer, n) => writer.writeUint32(n), 4, 4],
  PriorityQueue: [(memory) => new PriorityQueue(memory, Int32Array), (queue, n) => queue.push(n), 4, 4],
  MultiArrayList: [
    (memory) => new MultiArrayList(memory, { tag: Uint8Array, x: Float64Array, y: Float32Array }),
    (list, n) => list.append({ tag: n, x: n, y: n }),
    13,
    8,
  ],
  "HashMap of numbers": [
    (memory) => new HashMap(memory, Float64Array, Uint32Array),
    (map, n) => map.set(n, n),
    20,
    8,
  ],
  "HashMap of strings": [
    (memory) => new HashMap(memory, String, Uint32Array),
    (map, n) => map.set(textOf(n), n),
    40,
    20,
  ],
});

const BYTES = 100_000;
const LIMITED = Object.entries({
  "a cap": () => cap({ maxBytes: BYTES }),
  "a limit on blocks": () => cap({ maxBlockBytes: BYTES / 4 }),
  "both limits": () => cap({ maxBytes: BYTES, maxBlockBytes: BYTES / 2 }),
  "a free list": () => freeListAllocator(new Uint8Array(BYTES)),
  "a fixed buffer": () => fixedBufferAllocator(new Uint8Array(BYTES)),
  "an arena": () => arenaAllocator(cap({ maxBytes: BYTES })),
  "a fallback": () => fallbackAllocator(cap({ maxBytes: BYTES }), cap({ maxBytes: BYTES / 4 })),
  "a user's allocator": () => withoutFigures(cap({ maxBytes: BYTES })),
});

describe.each(KINDS)("a %s", (_name, [create, add, itemBytes, widestBytes]) => {
  test.each(LIMITED)("fills %s in few steps, and is then refused cheaply", (_, createAllocator) => {
    const { allocator, counts } = counting(createAllocator());
    const collection = create(allocator);
    const fitted = fill(collection, add);
    expect(fitted * itemBytes).toBeGreaterThan(BYTES / 5);
    expect(counts.copiedBytes).toBeLessThan(30 * BYTES);
    expect(counts.calls).toBeLessThan(400);
    Object.assign(counts, { calls: 0, copiedBytes: 0 });
    for (const n of range(10)) assert(isRefused(() => add(collection, fitted + n)));
    expect(counts.copiedBytes).toBe(0);
    expect(counts.calls).toBeLessThanOrEqual(40);
  });

  test.each([1000, 4096, 5000, 33_000, 65_536, 70_001])("holds all that %d bytes have room for", (bytes) => {
    const fitted = (limits) => fill(create(cap(limits)), add);
    expect(fitted({ maxBytes: bytes })).toBeGreaterThanOrEqual(Math.floor(bytes / itemBytes));
    expect(fitted({ maxBlockBytes: bytes })).toBe(Math.floor(bytes / widestBytes));
  });

  test("takes large steps again once the cap has room", () => {
    const memory = cap({ maxBytes: 4 * BYTES });
    const other = memory.alloc(Uint8Array, 3 * BYTES);
    const collection = create(memory);
    const fitted = fill(collection, add);
    memory.free(other);
    add(collection, fitted);
    expect(memory.stats().liveBytes).toBeGreaterThan(1.4 * BYTES);
  });

  test("has the capacity that it was given, and gives back what it does not use", () => {
    using memory = testingAllocator();
    using collection = create(memory);
    const units = collection instanceof ByteWriter ? 4 : 1;
    expect(collection.capacity).toBe(0);
    collection.ensureCapacity(1001);
    for (const n of range(200)) add(collection, n);
    expect(collection.capacity).toBe(1001);
    collection.shrinkToFit();
    expect(collection.capacity).toBe(200 * units);
    expect(memory.stats().liveBytes).toBeLessThanOrEqual(200 * itemBytes);
    add(collection, 200);
    expect(collection.size ?? collection.length).toBe(201 * units);
    collection.clear();
    collection.shrinkToFit();
    expect([collection.capacity, memory.stats().liveBlocks]).toEqual([0, 0]);
    add(collection, 0);
    expect(() => collection.ensureCapacity(-1)).toThrow(RangeError);
    collection.dispose();
    expect(() => collection.shrinkToFit()).toThrow("was disposed");
  });

  test("leaks nothing when any allocation fails under a limit on blocks", async () => {
    const sweep = checkAllAllocationFailures((memory) => {
      using collection = create(cappedAllocator(memory, { maxBlockBytes: 64 * widestBytes }));
      for (const n of range(60)) add(collection, n);
      collection.shrinkToFit();
    });
    await expect(sweep).resolves.toBeUndefined();
  });
});

test("a map's columns share one block, and its string keys have a second", () => {
  using memory = trackingAllocator(heapAllocator());
  const value = { tag: Uint8Array, sum: Float64Array };
  using ids = new HashMap(memory, Int32Array, value).set(1, { tag: 1, sum: 1 });
  expect([ids.size, memory.stats().liveBlocks]).toEqual([1, 1]);
  using names = new HashMap(memory, String, value).set("a", { tag: 1, sum: 1 });
  expect([names.size, memory.stats().liveBlocks]).toEqual([1, 3]);
});

test("a job that fits a cap fits every larger one, if it gives back its spare capacity", () => {
  const fits = (maxBytes) => {
    const memory = cap({ maxBytes });
    const set = new HashSet(memory, String);
    return !isRefused(() => {
      for (const n of range(600)) set.add(textOf(n));
      set.shrinkToFit();
      memory.alloc(Uint8Array, 4000);
    });
  };
  expect(range(100).filter((step) => !fits(26_000 + step * 331))).toEqual([]);
});

test("a map does not grow by one entry for each that the cap frees", () => {
  const memory = cap({ maxBytes: BYTES });
  const others = range(1000).map(() => memory.alloc(Uint8Array, 12));
  const { allocator, counts } = counting(memory);
  const set = new HashSet(allocator, Int32Array);
  const fitted = fill(set, (_, n) => set.add(n));
  counts.copiedBytes = 0;
  for (const other of others) {
    memory.free(other);
    isRefused(() => set.add(set.size));
  }
  expect(set.size - fitted).toBeGreaterThan(1000 - set.size / 64);
  expect(counts.copiedBytes).toBeLessThan(30 * BYTES);
});

/** Counts the bytes that `copyWithin` moves, which is how keys are compacted. */
function movedBytes() {
  const spy = vi.spyOn(Object.getPrototypeOf(Uint8Array.prototype), "copyWithin");
  onTestFinished(() => spy.mockRestore());
  return () => spy.mock.calls.reduce((sum, [, start, end]) => sum + end - start, 0);
}

test.each([{ maxBytes: BYTES }, { maxBlockBytes: BYTES / 2 }])(
  "a full map reuses the room of deleted keys for keys of the same length (%j)",
  (limits) => {
    const map = new HashMap(cap(limits), String, Uint32Array);
    const size = fill(map, (_, n) => map.set(textOf(n), n));
    const moved = movedBytes();
    for (let first = 0; first < 3000; first += 5) {
      for (const n of range(5)) map.delete(textOf(first + n));
      for (const n of range(5)) map.set(textOf(size + first + n), n);
    }
    expect([map.size, map.get(textOf(size + 2999)), moved()]).toEqual([size, 4, 0]);
  },
);

test.each([BYTES / 2, BYTES * 5])(
  "a full map of %d bytes takes keys of any length, for as many bytes as it dropped",
  (maxBytes) => {
    const random = randomFrom(4);
    const keys = range(maxBytes / 25 + 3000).map((n) => textOf(n, 5 + random(30)));
    const map = new HashMap(cap({ maxBytes }), String, Uint32Array);
    const size = fill(map, (_, n) => map.set(keys[n], n));
    const moved = movedBytes();
    let [oldest, freedBytes] = [0, 0];
    for (let n = size; n < size + 3000; n++) {
      while (map.size >= size || freedBytes <= keys[n].length) {
        assert(map.delete(keys[oldest]));
        freedBytes += keys[oldest++].length + 1;
      }
      map.set(keys[n], n);
      freedBytes -= keys[n].length + 1;
    }
    expect(moved() / 3000).toBeLessThan(2000);
    expect(range(map.size).filter((n) => map.get(keys[oldest + n]) !== oldest + n)).toEqual([]);
  },
);

test.each(LIMITED)(
  "a cache in %s that evicts whenever it is refused seldom resizes",
  (_, createAllocator) => {
    const random = randomFrom(1);
    const { allocator, counts } = counting(createAllocator());
    const map = new HashMap(allocator, String, { a: Float64Array, b: Uint32Array });
    const keyOf = (n) => textOf(n.toString(36), 5 + (n % 7));
    const size = fill(map, (_, n) => map.getOrPut(keyOf(n)));
    counts.copiedBytes = 0;
    for (const n of range(600)) {
      while (isRefused(() => map.getOrPut(keyOf(size + n)))) map.delete(map.keyAt(random(map.size)));
    }
    expect(counts.copiedBytes / 600).toBeLessThan(BYTES / 25);
  },
);

test("under a limit on blocks, a set with a tenth of its room free goes on taking large keys", () => {
  const set = new HashSet(cap({ maxBlockBytes: 4 * BYTES }), String);
  const size = fill(set, (_, n) => set.add(textOf(n)));
  while (set.size > size * 0.9) set.delete(set.keyAt(set.size - 1));
  for (const n of range(500)) assert(set.add(textOf(n, 2000 + (n % 7))).delete(textOf(n, 2000 + (n % 7))));
});

test.each([2, 4])("a wide map fills a cap that is %d times its limit on blocks", (times) => {
  const value = { a: Float64Array, b: Float64Array, c: Float64Array, d: Float64Array };
  const map = new HashMap(cap({ maxBytes: 2 ** 18, maxBlockBytes: 2 ** 18 / times }), String, value);
  expect(fill(map, (_, n) => map.getOrPut(textOf(n, 7)))).toBeGreaterThanOrEqual(Math.floor(2 ** 18 / 56));
});

test("a list keeps its rows when an allocation fails while its columns move apart", () => {
  for (const failAt of range(40)) {
    const tracker = trackingAllocator(heapAllocator());
    const debug = debugAllocator(failingAllocator(tracker, { failAt }));
    const fields = { x: Float64Array, y: Float64Array, z: Float64Array };
    const list = new MultiArrayList(cappedAllocator(debug, { maxBlockBytes: 1024 }), fields);
    const fitted = fill(list, (_, n) => list.append({ x: n, y: n, z: n }));
    assert.deepEqual(
      [...list],
      range(fitted).map((n) => ({ x: n, y: n, z: n })),
    );
    list.dispose();
    debug.dispose();
    tracker.assertNoLeaks();
  }
});

test("refusing a huge key costs a map none of its room, and copies nothing", () => {
  const { allocator, counts } = counting(cap({ maxBytes: BYTES }));
  const set = new HashSet(allocator, String);
  const huge = new Uint8Array(BYTES);
  const fitted = fill(set, (_, n) => {
    if (n % 20 === 0) assert(isRefused(() => set.add(huge)));
    set.add(textOf(n));
  });
  expect(fitted).toBeGreaterThanOrEqual(Math.floor(BYTES / 36));
  expect(counts.copiedBytes).toBeLessThan(30 * BYTES);
});

test.each(LIMITED)(
  "random edits of a string map in %s match a Map, whatever is refused",
  (_, createAllocator) => {
    const random = randomFrom(5);
    using memory = trackingAllocator(createAllocator());
    const ballast = memory.alloc(Uint8Array, BYTES / 5);
    using map = new HashMap(memory, String, { tag: Uint8Array, step: Float64Array });
    const lengths = [0, 2, 3, 4, 20, 20, 20, 20, 254, 255, 1500];
    const model = new Map();
    let refusals = 0;
    for (let step = 0; step < 6000; step++) {
      const n = random(2000);
      const key = n.toString(36).padStart(lengths[n % lengths.length], "-");
      const action = random(2000);
      const row = { tag: step % 256, step };
      if (action < 1400) {
        if (isRefused(() => map.set(key, row))) refusals++;
        else model.set(key, row);
      } else if (action < 1980) assert.equal(map.delete(key), model.delete(key));
      else if (action < 1990) map.sort();
      else map.shrinkToFit();
      assert.deepEqual([map.size, map.get(key)], [model.size, model.get(key)]);
    }
    expect([new Map(map), refusals > 0]).toEqual([model, true]);
    memory.free(ballast);
  },
);
