import assert from "node:assert/strict";
import { runInNewContext } from "node:vm";
import { heapAllocator } from "allokit";
import { HashMap, HashSet } from "allokit/collections";
import { test } from "allokit/vitest";
import { describe, expect, onTestFinished, vi } from "vitest";
import { range } from "../helpers.ts";
import { randomFrom } from "./allocators.ts";

const TEXTS = ["", "\0", "é", "漢字", "🙂", "\ufeff", "\ufffd", "x".repeat(252), "é".repeat(3000)];

const KEYS = [
  ["Int8Array", Int8Array, (n) => (n % 256) - 128],
  ["Uint32Array", Uint32Array, (n) => 2 ** 32 - 1 - n * 65_536],
  ["Float32Array", Float32Array, (n) => [Number.NaN, -0, 0, Infinity][n] ?? n / 4],
  ["Float64Array", Float64Array, (n) => [Number.NaN, -0, 0, Infinity][n] ?? 2 ** 53 - n * 2 ** 32],
  ["BigInt64Array", BigInt64Array, (n) => BigInt(n - 150) << 55n],
  ["BigUint64Array", BigUint64Array, (n) => 2n ** 64n - 1n - BigInt(n)],
  ["String", String, (n) => TEXTS[n % TEXTS.length] + "\0".repeat(n % 5) + (n < 45 ? "" : n)],
];

describe.for(KEYS)("with %s keys", ([, Key, keyOf]) => {
  test("random edits match those of a Map and a Set", ({ allocator }) => {
    const random = randomFrom(1);
    using map = new HashMap(allocator, Key, { small: Int16Array, big: BigInt64Array });
    using set = new HashSet(allocator, Key);
    const model = new Map();
    let order = [];
    for (let step = 0; step < 2000; step++) {
      const key = keyOf(random(150));
      const action = random(1000);
      const index = order.findIndex((other) => [other].includes(key));
      assert.deepEqual([map.indexOf(key), set.indexOf(key), map.has(key)], [index, index, model.has(key)]);
      assert.deepEqual(map.get(key), model.get(key));
      if (action < 600) {
        if (index < 0) order.push(key === 0 ? 0 : key);
        if (action < 300) {
          model.set(key, { small: step, big: BigInt(-step) });
          map.set(key, model.get(key));
        } else {
          if (index < 0) model.set(key, { small: 0, big: 0n });
          assert.equal(map.getOrPut(key), index < 0 ? order.length - 1 : index);
        }
        set.add(key);
      } else if (action < 990) {
        assert.deepEqual([map.delete(key), set.delete(key)], [model.delete(key), index >= 0]);
        if (index >= 0) order[index] = order.at(-1);
        if (index >= 0) order.pop();
      } else if (action < 998) {
        const rank = (other) => model.get(other).small % 7;
        map.sort((a, b) => (map.columns.small[a] % 7) - (map.get(map.keyAt(b)).small % 7));
        set.sort((a, b) => rank(set.keyAt(a)) - rank(set.keyAt(b)));
        order.sort((a, b) => rank(a) - rank(b));
      } else {
        for (const each of [map, set, model]) each.clear();
        order = [];
      }
      if (step % 100 !== 0) continue;
      assert.deepEqual(
        [...map],
        order.map((each) => [each, model.get(each)]),
      );
      assert.deepEqual(
        [[...set], [...set.values()], [...map.keys()], map.size],
        [order, order, order, order.length],
      );
      assert.deepEqual(
        [...map.values()],
        order.map((each) => model.get(each)),
      );
    }
  });

  test("deleting and inserting for ever does not grow the map", ({ allocator }) => {
    using map = new HashMap(allocator, Key, Uint8Array);
    const churn = () => {
      for (let step = 0; step < 2000; step++) {
        map.set(keyOf(step % 250), 1);
        map.delete(keyOf((step + 200) % 250));
      }
      return allocator.stats().allocations;
    };
    expect(churn()).toBe(churn());
  });
});

test("an iterator visits every entry once, whatever is deleted or added meanwhile", () => {
  for (const seed of range(300)) {
    const random = randomFrom(seed);
    const set = new HashSet(heapAllocator(), Int32Array);
    for (const key of range(12)) set.add(key);
    const unvisited = new Set(set);
    for (const key of set) {
      assert(unvisited.delete(key), `seed ${seed} visits ${key} wrongly`);
      for (let edits = random(4); edits > 0; edits--) {
        const other = random(3) === 0 ? key : random(16);
        if (random(100) === 0) for (const each of [set, unvisited]) each.clear();
        else if (random(4) > 0) for (const each of [set, unvisited]) each.delete(other);
        else if (!set.has(other)) for (const each of [set, unvisited]) each.add(other);
      }
    }
    assert.deepEqual([...unvisited], [], `seed ${seed}`);
  }
});

test.for([
  [Uint8Array, [256, -1, 0.5, Number.NaN, Infinity]],
  [Uint8ClampedArray, [256, -1]],
  [Int32Array, [2 ** 31, 2 ** 32]],
  [Float32Array, [0.1, 2 ** 24 + 1, 1e39]],
  [BigInt64Array, [2n ** 63n, 2n ** 64n]],
  [BigUint64Array, [-1n, 2n ** 64n]],
])("a number that the key type cannot hold never wraps (%#)", ([Key, keys], { allocator }) => {
  using map = new HashMap(allocator, Key, Uint8Array);
  expect(() => map.set(keys[0], 1)).toThrow(RangeError);
  expect(allocator.stats().allocations).toBe(0);
  for (const wrapped of Key.from(keys)) map.set(wrapped, 1);
  const before = [...map];
  for (const key of keys) {
    expect([map.has(key), map.get(key), map.indexOf(key), map.delete(key)]).toEqual([
      false,
      undefined,
      -1,
      false,
    ]);
    expect(() => map.getOrPut(key)).toThrow(
      new RangeError(
        `HashMap: a ${Key.name} cannot hold the key ${key}${typeof key === "bigint" ? "n" : ""}`,
      ),
    );
  }
  expect([...map]).toEqual(before);
});

test("every NaN is one key", () => {
  const [other] = new Float64Array(BigUint64Array.of(0xfff8_0000_0000_1234n).buffer);
  expect(new HashSet(heapAllocator(), Float64Array).add(other).add(Number.NaN).size).toBe(1);
});

test("a string and its bytes are one key, and bytes need not be UTF-8", ({ allocator }) => {
  using map = new HashMap(allocator, String, Uint8Array);
  const line = Buffer.from("a,né,b");
  expect([
    map.getOrPut(line, 2, 5),
    map.indexOf("né"),
    map.indexOf(line, 2, 4),
    map.indexOf(line, 2),
  ]).toEqual([0, 0, -1, -1]);
  map.set(Uint8Array.of(0xff), 1).set(runInNewContext("Uint8Array.of(0xfe)"), 2).set("\ufffd", 3);
  expect([...map]).toEqual([
    ["né", 0],
    ["\ufffd", 1],
    ["\ufffd", 2],
    ["\ufffd", 3],
  ]);
  expect([map.keyBytesAt(2), map.get(Buffer.from("\ufffd"))]).toEqual([Uint8Array.of(0xfe), 3]);
});

test.for(["\ud800", "a\udc00", `${"é".repeat(2000)}\ud83d`])(
  "a lone surrogate is refused (%#)",
  (key, { allocator }) => {
    using set = new HashSet(allocator, String);
    set.add(key.toWellFormed());
    expect(() => set.add(key)).toThrow(/lone surrogate/);
    expect([set.has(key), set.delete(key), set.size]).toEqual([false, false, 1]);
  },
);

test("a key may be a view of the map's own keys or values, while it grows and compacts", ({ allocator }) => {
  using map = new HashMap(allocator, String, Uint8Array);
  const text = range(150).join();
  map.set(text, 0);
  for (let cut = 1; cut < 300; cut++) {
    map.set(map.keyBytesAt(map.indexOf(text.slice(cut - 1))).subarray(1), 65);
    if (cut % 2 === 0) map.delete(text.slice(cut - 2));
  }
  using letters = new HashMap(allocator, String, Uint8Array);
  letters.set("", 65);
  for (let size = 1; size < 70; size++) letters.set(letters.columns.value.subarray(0, size), 65);
  expect([...letters.keys()]).toEqual(range(70).map((size) => "A".repeat(size)));
  expect([map.size, map.has(text.slice(299))]).toEqual([151, true]);
});

test("values are converted as a typed array converts them, and a new entry's are zero", ({ allocator }) => {
  using map = new HashMap(allocator, Uint8Array, { a: Uint8Array, b: Float32Array, c: BigUint64Array });
  map.set(1, { a: 257, b: 0.1, c: -1n });
  expect(map.get(1)).toEqual({ a: 1, b: Math.fround(0.1), c: 2n ** 64n - 1n });
  map.columns.b.fill(Infinity);
  map.getOrPut(2);
  expect(map.get(2)).toEqual({ a: 0, b: 0, c: 0n });
});

test("a bad argument names its cause and changes nothing", ({ allocator }) => {
  using map = new HashMap(allocator, String, { a: Uint8Array, b: BigInt64Array });
  using ids = new HashSet(allocator, BigInt64Array);
  map.set("k", { a: 1, b: 2n });
  const bytes = Buffer.from("key");
  for (const [step, message] of [
    [() => map.set("k", { a: 9, b: 9 }), /BigInt/],
    [() => map.set("new", { a: 9 }), /the row has no "b"/],
    [() => map.set("new", null), /the row has no "a"/],
    [() => map.getOrPut(5), /key must be a string or a Uint8Array, got 5/],
    [() => map.getOrPut("key", 0, 1), /key must be bytes/],
    [() => map.getOrPut(bytes, 1, 4), /start 1 and end 4 are not a range in 3 bytes/],
    [() => map.indexOf(bytes, 2, 1), /not a range/],
    [() => map.indexOf(bytes, -1, 1), /not a range/],
    [() => map.indexOf(bytes, 0.5, 1), /not a range/],
    [() => map.keyAt(1), /index 1 is outside a HashMap of length 1/],
    [() => map.keyBytesAt(-1), /outside/],
    [() => map.sort(null), /compare must be a function/],
    [() => map.ensureCapacity(-1), /capacity must be a whole number/],
    [() => map.ensureCapacity(2 ** 30), /holds at most 1,073,741,823 keys/],
    [() => ids.add(1), /key must be a bigint/],
    [() => ids.keyBytesAt(0), /use keyAt/],
    [() => new HashMap({}, String, Uint8Array), /HashMap: allocator must be an Allocator/],
    [
      () => new HashMap(allocator, Number, Uint8Array),
      /Key, unless it is String, must be a typed array class/,
    ],
    [() => new HashMap(allocator, String), /Value must name at least one column/],
    [() => new HashMap(allocator, String, String), /Value must be a typed array class/],
    [() => new HashMap(allocator, String, { name: String }), /column "name" must be a typed array class/],
  ]) {
    expect(step).toThrow(message);
  }
  expect([[...map], map.has(5), ids.has(1)]).toEqual([[["k", { a: 1, b: 2n }]], false, false]);
});

/** How many slots a search for a missing key reads, on average. About 2.5 for random keys in a full table. */
function probesPerMiss(set) {
  const { slots } = set.toBlocks();
  let [run, total] = [0, 0];
  for (const slot of slots) {
    run = slot === 0 ? 0 : run + 1;
    total += run + 1;
  }
  return total / slots.length;
}

test.for([
  ["counters", Uint32Array, (n) => n],
  ["multiples of 2^16", Uint32Array, (n) => n * 2 ** 16],
  ["multiples of 2^37", Float64Array, (n) => n * 2 ** 37],
  ["equal halves", BigUint64Array, (n) => BigInt(n) * 0x1_0000_0001n],
  ["long prefixes", String, (n) => "p".repeat(60) + n],
  ["long suffixes", String, (n) => n + "s".repeat(60)],
  [
    "top bits of words",
    String,
    (n) => Uint8Array.from(range(64), (at) => (at % 4 === 3 ? ((n >> (at >> 2)) & 1) << 7 : 0)),
  ],
])("%s spread as random keys do", ([, Key, keyOf]) => {
  const random = randomFrom(7);
  const spy = vi.spyOn(Math, "random").mockImplementation(() => random(2 ** 32) / 2 ** 32);
  onTestFinished(() => spy.mockRestore());
  const [first, second] = range(2).map(() => new HashSet(heapAllocator(), Key));
  for (let n = 0; n < 8192; n++) first.add(keyOf(n));
  for (let index = 0; index < first.size; index++)
    second.add(Key === String ? first.keyBytesAt(index) : first.keyAt(index));
  expect([first.size, second.size]).toEqual([8192, 8192]);
  expect(Math.max(probesPerMiss(first), probesPerMiss(second))).toBeLessThan(2.9);
  expect(first.toBlocks().seed).not.toBe(second.toBlocks().seed);
});
