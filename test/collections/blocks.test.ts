import { heapAllocator, inlinePool, processPool, sharedAllocator, workerPool } from "allokit";
import { ByteWriter, HashMap, HashSet, MultiArrayList, PriorityQueue } from "allokit/collections";
import { testingAllocator, testingPool } from "allokit/testing";
import { afterAll, describe, expect, test } from "vitest";
import { range, thrownBy } from "../helpers.ts";
import { countHits, countWords, readEach } from "./tasks.js";

const threads = workerPool({ threads: 2, minThreads: 2 });
const processes = processPool({ processes: 1 });
afterAll(() => Promise.all([threads.dispose(), processes.dispose()]));

describe.each([
  ["threads with shared memory", () => threads, sharedAllocator],
  ["threads", () => threads, testingAllocator],
  ["a process", () => processes, testingAllocator],
  ["an inline pool", inlinePool, heapAllocator],
  ["the testing pool", testingPool, testingAllocator],
])("on %s", (_name, poolOf, allocatorOf) => {
  test.each([0, 9, 3000])("a map, a set and a list of %d entries are a task's input", async (size) => {
    const allocator = allocatorOf();
    using map = new HashMap(allocator, String, { n: Uint32Array, big: BigInt64Array });
    using set = new HashSet(allocator, BigInt64Array);
    using list = new MultiArrayList(allocator, { x: Float32Array, byte: Buffer });
    for (const n of range(size)) {
      map.set(`é${n}`, { n, big: -1n });
      set.add(BigInt(n));
      list.append({ x: n / 2, byte: n });
    }
    map.delete("é3");
    const keys = ["missing", ...range(size).map((n) => `é${n}`)];
    const input = { map: map.toBlocks(), set: set.toBlocks(), list: list.toBlocks(), keys };
    expect(await poolOf().run(readEach, input)).toEqual({
      values: keys.map((key) => map.get(key)),
      indices: [size > 7 ? 7 : -1, -1],
      rows: range(size).map((n) => ({ x: n / 2, byte: n % 256 })),
    });
  });

  test("a collection itself is refused, and does not arrive as an empty object", async () => {
    const heap = heapAllocator();
    const lists = [
      new MultiArrayList(heap, { x: Uint8Array }),
      new PriorityQueue(heap, Uint8Array),
      new ByteWriter(heap),
    ];
    for (const input of [new HashMap(heap, String, Uint8Array), ...lists]) {
      await expect(poolOf().run(countHits, input)).rejects.toThrow("send toBlocks() or items instead");
    }
  });

  test("a map in a task's scratch memory is its result, and outlives the next task", async () => {
    const pool = poolOf();
    const counts = HashMap.fromBlocks(await pool.run(countWords, `a b a ${range(2000).join(" ")}`));
    await pool.run(countWords, range(3000).join("x "));
    expect([counts.size, counts.get("a"), counts.get("1999"), counts.keyAt(1)]).toEqual([2002, 2, 1, "b"]);
  });
});

test("on shared memory, two threads search and write the very same table", async () => {
  using map = new HashMap(sharedAllocator(), Float64Array, Int32Array);
  for (const n of range(5000)) map.set(n * 2 ** 40, 0);
  const ids = await threads.runOnEach(countHits, map.toBlocks());
  expect([new Set(ids).size, new Set(map.values())]).toEqual([2, new Set([2])]);
});

test("what fromBlocks makes is read-only, and frees nothing", () => {
  using allocator = testingAllocator();
  using map = new HashMap(allocator, String, Uint8Array).set("a", 1);
  using set = new HashSet(allocator, String).add("a");
  using list = new MultiArrayList(allocator, { x: Uint8Array });
  list.append({ x: 1 });
  const shared = { getOrPut: ["a"], delete: ["a"], clear: [], ensureCapacity: [1], sort: [() => 0] };
  const row = { x: 2 };
  for (const [original, calls] of [
    [map, { ...shared, set: ["a", 2] }],
    [set, { ...shared, add: ["a"] }],
    [
      list,
      {
        append: [row],
        set: [0, row],
        pop: [],
        swapRemove: [0],
        resize: [0],
        clear: [],
        ensureCapacity: [1],
        sort: [() => 0],
      },
    ],
  ]) {
    const copy = original.constructor.fromBlocks(original.toBlocks());
    for (const [name, args] of Object.entries(calls))
      expect(() => copy[name](...args), name).toThrow("is read-only");
    const again = original.constructor.fromBlocks(copy.toBlocks());
    expect([[...copy], [...again]]).toEqual([[...original], [...original]]);
    copy.dispose();
    expect(thrownBy(() => copy.toBlocks()).code).toBe("ERR_DISPOSED");
  }
  expect(map.get("a")).toBe(1);
});

test("fromBlocks refuses what toBlocks did not make", () => {
  const map = new HashMap(heapAllocator(), String, Uint8Array).set("a", 1);
  const data = map.toBlocks();
  const spoilt = ["slots", "keys", "seed", "length", "columns"].map((name) => ({
    ...data,
    [name]: undefined,
  }));
  for (const wrong of [
    undefined,
    {},
    map,
    JSON.parse(JSON.stringify(data)),
    { ...data, length: 2 },
    ...spoilt,
  ]) {
    expect(() => HashMap.fromBlocks(wrong)).toThrow("data must be the result of a HashMap's toBlocks()");
  }
  expect(() => HashSet.fromBlocks(data)).toThrow("got that of a HashMap");
  expect(() => MultiArrayList.fromBlocks(data)).toThrow("got that of a HashMap");
  structuredClone(0, { transfer: [data.slots.buffer] });
  expect(() => HashMap.fromBlocks(data)).toThrow("was emptied");
});
