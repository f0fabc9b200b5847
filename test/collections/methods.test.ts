// Ranges of bytes, counting, sorting by key, and updating a queue.
import assert from "node:assert/strict";
import { cappedAllocator, encodeUtf8, heapAllocator, inlinePool, sharedAllocator } from "allokit";
import { ArrayList, ByteWriter, HashMap, HashSet, MultiArrayList, PriorityQueue } from "allokit/collections";
import { checkOnlyInjected } from "allokit/testing";
import { test } from "allokit/vitest";
import { describe, expect, onTestFinished, vi } from "vitest";
import { range } from "../helpers.ts";
import { growingWasm, isRefused, randomFrom } from "./allocators.ts";
import { countHits } from "./tasks.js";

describe("a range of bytes", () => {
  const line = Buffer.from("one,two,three");

  test("is a key in add, has, get and delete, and a part in writeBytes", ({ allocator }) => {
    using set = new HashSet(allocator, String).add(line, 4, 7);
    using map = new HashMap(allocator, String, Uint8Array).set("two", 2);
    using writer = new ByteWriter(allocator);
    writer.writeBytes(line, 4, 7);
    writer.writeBytes(line, 13, 13);
    for (const _ of range(8)) writer.writeBytes(writer.items, 1, writer.length);
    expect([[...set], set.has(line, 4, 7), set.has(line, 4, 8), map.get(line, 4, 7)]).toEqual([
      ["two"],
      true,
      false,
      2,
    ]);
    expect([map.delete(line, 0, 3), map.delete(line, 4, 7), map.size]).toEqual([false, true, 0]);
    expect(String(Buffer.from(writer.items))).toBe(`t${"wo".repeat(256)}`);
    for (const call of [
      set.add.bind(set),
      set.has.bind(set),
      map.get.bind(map),
      map.delete.bind(map),
      writer.writeBytes.bind(writer),
    ]) {
      for (const ends of [
        [4, 14],
        [5, 4],
        [-1, 2],
        [0.5, 2],
        [0, Number.NaN],
      ])
        expect(() => call(line, ...ends)).toThrow("are not a range");
    }
    expect(() => set.has("one,two", 4, 7)).toThrow("key must be bytes");
  });

  test("is not what forEach and map pass", ({ allocator }) => {
    const chunks = [Buffer.from("ab"), Buffer.from("cd")];
    using set = new HashSet(allocator, String);
    using writer = new ByteWriter(allocator);
    chunks.forEach(set.add, set);
    chunks.forEach(writer.writeBytes, writer);
    ["e", "f"].forEach(writer.writeUtf8, writer);
    expect([[...set], chunks.map(set.has, set), ["ab", "x"].map(set.delete, set)]).toEqual([
      ["ab", "cd"],
      [true, true],
      [true, false],
    ]);
    expect(String(Buffer.from(writer.items))).toBe("abcdef");
  });

  test("is refused by the methods that would misread it", ({ allocator }) => {
    using map = new HashMap(allocator, String, Uint8Array);
    using list = new ArrayList(allocator, Uint8Array);
    using writer = new ByteWriter(allocator);
    for (const call of [
      () => map.set(line, 4, 7, 1),
      () => map.increment(line, 4, 7),
      () => list.appendSlice(line, 4, 7),
      () => writer.writeUtf8("one,two", 4, 7),
    ]) {
      expect(call).toThrow("takes no start and end");
    }
    expect([map.size, list.length, writer.length]).toEqual([0, 0, 0]);
  });
});

test("increment counts while the map grows, and returns what it stored", ({ allocator }) => {
  using counts = new HashMap(allocator, String, Uint8Array);
  using sums = new HashMap(allocator, Int32Array, BigInt64Array);
  using records = new HashMap(allocator, Int32Array, { count: Uint8Array });
  for (const n of range(300)) assert.equal(counts.increment(`k${n % 100}`), Math.floor(n / 100) + 1);
  expect([
    counts.increment("k0", 254),
    counts.increment(Buffer.from("k1"), -1),
    counts.increment("new", 0),
  ]).toEqual([1, 2, 0]);
  expect([sums.increment(7), sums.increment(7, 2n ** 60n)]).toEqual([1n, 2n ** 60n + 1n]);
  expect(() => sums.increment(8, 1)).toThrow(TypeError);
  expect(() => records.increment(1)).toThrow("the values are records");
  expect(() => HashMap.fromBlocks(sums.toBlocks()).increment(7)).toThrow("read-only");
  expect([[...sums.entries()], records.size]).toEqual([[[7, 2n ** 60n + 1n]], 0]);
});

describe("sort() with no function", () => {
  test.for([
    [Float64Array, [Number.NaN, 10, 9, -Infinity, -0, 0.5, -3, Infinity]],
    [Uint32Array, [2 ** 32 - 1, 10, 9, 0]],
    [BigInt64Array, [2n ** 62n + 1n, -5n, 2n ** 62n, 0n]],
  ])("orders numbers as a typed array does (%#)", ([Key, keys], { allocator }) => {
    using map = new HashMap(allocator, Key, Uint8Array);
    for (const [index, key] of keys.entries()) map.set(key, index);
    map.sort();
    expect([...map.keys()]).toEqual([...Key.from(keys).sort()].map((key) => (key === 0 ? 0 : key)));
    expect(keys.map((key) => map.get(key))).toEqual(range(keys.length));
  });

  test.for([heapAllocator, sharedAllocator])(
    "orders strings by their bytes, and allocates nothing (%#)",
    (create) => {
      const random = randomFrom(6);
      const memory = cappedAllocator(create(), {});
      const map = new HashMap(memory, String, Uint32Array);
      const tail = () => range(random(9)).map(() => [0, 1, 0x7f, 0xff][random(4)]);
      for (const n of range(4000))
        map.set(Buffer.from([...range([0, 0, 2, 253][n % 4]).fill(1), ...tail()]), n);
      const entries = () =>
        range(map.size).map((index) => [Buffer.from(map.keyBytesAt(index)), map.columns.value[index]]);
      const expected = entries().sort(([a], [b]) => Buffer.compare(a, b));
      const { peakBytes } = memory.stats();
      map.sort();
      assert.deepEqual(entries(), expected);
      assert(expected.every(([key], index) => map.indexOf(key) === index));
      expect(memory.stats().peakBytes).toBe(peakBytes);
    },
  );

  test("takes keys that are each a prefix of the next, or share a long one", ({ allocator }) => {
    using set = new HashSet(allocator, String);
    const keys = [
      ...range(1500).map((n) => "a".repeat(n)),
      ...["a", "b"].map((end) => "b".repeat(100_000) + end),
    ];
    for (const key of keys.toReversed()) set.add(key);
    set.sort();
    assert.deepEqual([...set], keys);
  });
});

test.for([Uint32Array, String])(
  "clearing or sorting a small set does not touch its whole capacity (%#)",
  (Key) => {
    const set = new HashSet(heapAllocator(), Key);
    const keyOf = Key === String ? String : Number;
    set.ensureCapacity(100_000);
    const spy = vi.spyOn(Object.getPrototypeOf(Uint8Array.prototype), "fill");
    onTestFinished(() => spy.mockRestore());
    for (const round of range(30)) {
      for (const n of range(500)) set.add(keyOf(round * 500 + n));
      if (round % 3 > 0) set.sort((a, b) => b - a);
      if (round % 3 > 1) assert.equal(set.indexOf(keyOf(round * 500)), 499);
      set.clear();
    }
    const filled = spy.mock.calls.map(
      ([, start = 0, end], call) => (end ?? spy.mock.contexts[call].length) - start,
    );
    expect([Math.max(...filled) <= 1000, set.toBlocks().slots.some(Boolean)]).toEqual([true, false]);
  },
);

test("an iterator goes on after all that it has visited is deleted", () => {
  const set = new HashSet(heapAllocator(), Int32Array);
  for (const n of range(20_000)) set.add(n);
  let visits = 0;
  for (const _ of set) if (++visits === 10_000) for (const n of range(10_000)) set.delete(n);
  expect([visits, set.size]).toEqual([20_000, 10_000]);
});

describe("PriorityQueue.update", () => {
  test("follows an element whose order has changed, in both directions", ({ allocator }) => {
    const random = randomFrom(8);
    const ranks = range(200).map((n) => random(1000) * 200 + n);
    const byRank = (a, b) => ranks[a] - ranks[b];
    using queue = new PriorityQueue(allocator, Uint8Array, byRank);
    const queued = range(200);
    for (const n of queued) queue.push(n);
    while (queued.length > 0) {
      for (const n of range(5).map(() => queued[random(queued.length)])) {
        ranks[n] = random(1000) * 200 + n;
        queue.update(n, n);
      }
      assert.equal(queue.pop(), queued.sort(byRank).shift());
    }
  });

  test("replaces one element, as it was stored, and refuses one that is missing", ({ allocator }) => {
    using queue = new PriorityQueue(allocator, Float32Array);
    for (const value of [0.1, 5, 5, Number.NaN, 9]) queue.push(value);
    queue.update(0.1, 7);
    queue.update(Number.NaN, 1);
    queue.update(5, 8);
    expect(() => queue.update(6, 0)).toThrow(new RangeError("update: the PriorityQueue has no element 6"));
    expect(range(5).map(() => queue.pop())).toEqual([1, 5, 7, 8, 9]);
    expect(() => queue.update(9, 0)).toThrow(RangeError);
  });
});

describe("in a WebAssembly memory", () => {
  function descending(allocator) {
    const list = new MultiArrayList(allocator, { x: Float32Array, y: Float64Array });
    for (let x = 20_000; x > 0; x--) list.append({ x, y: -x });
    return list;
  }

  test("a sort leaves whole the columns that compare has kept, and a cap counts its working memory", () => {
    const memory = cappedAllocator(growingWasm().allocator, { maxBytes: "1 MiB" });
    const list = descending(memory);
    const { x } = list.columns;
    const { liveBytes } = memory.stats();
    let counted = 0;
    list.sort((a, b) => {
      counted ||= memory.stats().liveBytes - liveBytes;
      return (list.get(a).x >> 4) - (list.get(b).x >> 4) || x[a] - x[b];
    });
    expect(x.subarray(0, 20_000)).toEqual(Float32Array.from(range(20_000), (n) => n + 1));
    expect([counted, memory.stats().liveBytes]).toEqual([8 * 20_000, liveBytes]);
  });

  test("so does the sort of a map whose compare looks up a key", () => {
    const map = new HashMap(growingWasm().allocator, Uint32Array, Uint32Array);
    for (const n of [3, 1, 2]) map.set(n, n);
    const { value } = map.columns;
    map.sort((a, b) => map.get(1) * (value[a] - value[b]));
    expect([...map.keys()]).toEqual([1, 2, 3]);
  });

  test("a first key may be a large block of the same memory", () => {
    const { allocator } = growingWasm();
    const set = new HashSet(allocator, String).add(allocator.alloc(Uint8Array, 70_000).fill(97));
    expect([...set]).toEqual(["a".repeat(70_000)]);
  });

  test("a column has an address, and is found again after the memory grows", () => {
    const { allocator, grow } = growingWasm();
    const list = descending(allocator);
    const { x, y } = list.columns;
    const addresses = [x.byteOffset, y.byteOffset];
    grow();
    expect([allocator.addressOf(x), allocator.addressOf(y)]).toEqual(addresses);
    expect([allocator.view(x)[1], allocator.view(x).length]).toEqual([19_999, list.capacity]);
    list.dispose();
    expect(() => allocator.addressOf(x)).toThrow("does not own");
  });
});

test("a list appends its own items, and a large key is refused or added, with no copy outside the allocator", async () => {
  const [bytes, text] = [new Uint8Array(300_000), "é".repeat(200_000)];
  const run = ({ allocator }) => {
    using list = new ArrayList(allocator, Uint16Array);
    list.appendSlice([1, 2, 3]);
    for (const _ of range(10)) list.appendSlice(list.items);
    list.appendSlice(new Uint8Array(list.items.buffer, list.items.byteOffset + 2, 3000));
    assert.deepEqual([list.length, list.get(3071), list.get(3072), list.get(3074)], [6072, 3, 2, 3]);
    using small = new HashSet(cappedAllocator(allocator, { maxBytes: 1000 }), String).add("a");
    using large = new HashSet(allocator, String);
    for (const key of [bytes, text])
      assert(!small.has(key) && isRefused(() => small.add(key)) && large.add(key));
    assert.equal(large.keyAt(1), text);
  };
  const spy = vi.spyOn(Array, "from");
  onTestFinished(() => spy.mockRestore());
  await checkOnlyInjected(run, { maxBytes: 1000 });
  expect(spy.mock.calls.filter(([source]) => source.length > 1000)).toEqual([]);
});

test("an ArrayList is refused as a task's input", async () => {
  const run = inlinePool().run(countHits, new ArrayList(heapAllocator(), Uint8Array));
  await expect(run).rejects.toMatchObject({ name: "DataCloneError" });
});

test("a message stays short, however large the value or the name that it shows", () => {
  const long = "x".repeat(10_000);
  const list = new MultiArrayList(heapAllocator(), { x: Float32Array });
  const wide = Object.fromEntries(range(5000).map((n) => [`field${n}`, n]));
  for (const step of [
    ...[wide, { [long]: 1 }, Symbol(long), 10n ** 5000n, new Error(long)].map(
      (row) => () => list.append(row),
    ),
    () => HashMap.fromBlocks({ kind: long }),
    () => cappedAllocator(heapAllocator(), { maxBytes: `${"1".repeat(10_000)}k` }),
    () => cappedAllocator(heapAllocator(), { name: long, maxBytes: 0 }).alloc(Uint8Array, 1),
  ]) {
    expect(step).toThrow(/^.{20,400}$/s);
  }
});

test.for(["Ж", "€", "😀", "aЖ"])("long text of %s is encoded whole where it fits exactly", (unit) => {
  const memory = heapAllocator();
  for (const count of [40, 300, 2000]) {
    const text = unit.repeat(count);
    const writer = new ByteWriter(memory);
    writer.writeUtf8(text);
    const set = new HashSet(memory, String).add(`${text}а`).add(`${text}б`);
    const decoded = [writer.items, encodeUtf8(memory, text)].map((bytes) => Buffer.from(bytes).toString());
    expect([...decoded, ...set]).toEqual([text, text, `${text}а`, `${text}б`]);
  }
});
