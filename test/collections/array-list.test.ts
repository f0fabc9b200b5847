import { ArrayList, cappedAllocator, heapAllocator as heap, trackingAllocator } from "allokit";
import { checkAllAllocationFailures, debugAllocator, testingAllocator } from "allokit/testing";
import fc from "fast-check";
import { expect, test } from "vitest";
import { thrownBy } from "../helpers.ts";

function listOf(allocator, values, type = Int32Array) {
  const list = new ArrayList(allocator, type);
  list.ensureCapacity(values.length);
  list.appendSlice(values);
  return list;
}

const ON_AN_ARRAY = {
  insert: (array, index, value) => void array.splice(index, 0, value),
  orderedRemove: (array, index) => array.splice(index, 1)[0],
  swapRemove: (array, index) => [array.splice(index, 1, array.at(-1))[0], array.pop()][0],
  resize: (array, length, _, zero) => {
    while (array.length < length) array.push(zero);
    array.length = length;
  },
  shrinkAndFree: (array, length) => void array.splice(length),
};

test.each([
  [Int16Array, Number],
  [Buffer, Number],
  [BigInt64Array, BigInt],
])("random edits match those of an array (%#)", (type, convert) => {
  const step = fc.tuple(
    fc.constantFrom("insert", "insert", ...Object.keys(ON_AN_ARRAY)),
    fc.nat(40),
    fc.nat(255),
  );
  const drive = (steps) => {
    using memory = debugAllocator(heap());
    using list = new ArrayList(memory, type);
    const array = [];
    for (const [name, pick, value] of steps) {
      const index = name === "resize" ? pick : pick % (array.length + (name.endsWith("Remove") ? 0 : 1));
      if (Number.isNaN(index)) continue;
      expect(list[name](index, convert(value))).toBe(
        ON_AN_ARRAY[name](array, index, convert(value), convert(0)),
      );
      expect([...list]).toEqual(array);
      if (name === "shrinkAndFree") expect(list.capacity).toBe(index);
    }
  };
  fc.assert(fc.property(fc.array(step, { maxLength: 40, size: "max" }), drive), { seed: 1, numRuns: 40 });
});

test("a refused or malformed edit leaves the list as it was", () => {
  const list = listOf(cappedAllocator(heap(), { maxBytes: 12 }), [1, 2, 3]);
  for (const edit of [() => list.insert(0, 9), () => list.resize(4), () => list.clone()]) {
    expect(thrownBy(edit).code).toBe("ERR_OUT_OF_MEMORY");
  }
  for (const name of Object.keys(ON_AN_ARRAY)) {
    for (const index of name === "resize" ? [-1, 0.5] : [-1, 0.5, 4]) {
      expect(() => list[name](index, 9)).toThrow(RangeError);
    }
  }
  list.pop();
  expect(() => list.insert(0, 9n)).toThrow(TypeError);
  expect([...list]).toEqual([1, 2]);
});

test("a clone has its own exact block, in the same allocator or another", () => {
  using memory = testingAllocator();
  using other = trackingAllocator(heap());
  using list = listOf(memory, [1, 2, 3]);
  list.pop();
  using same = list.clone();
  using moved = list.clone(other);
  list.set(0, 9);
  expect([[...same], [...moved]]).toEqual([
    [1, 2],
    [1, 2],
  ]);
  expect([memory.stats().liveBytes, other.stats().liveBytes]).toEqual([20, 8]);
});

test("shrinkAndFree cuts the list even when there is no room to move it", () => {
  const list = listOf(debugAllocator(cappedAllocator(heap(), { maxBytes: 50 })), [1, 2, 3]);
  list.shrinkAndFree(1);
  expect([[...list], list.capacity]).toEqual([[1], 3]);
});

test("growing by resize is geometric, no failure leaks, and a disposed list refuses every edit", async () => {
  const memory = trackingAllocator(heap());
  const list = new ArrayList(memory, Uint8Array);
  for (let length = 1; length <= 1024; length++) list.resize(length);
  expect(memory.stats().allocations).toBe(11);
  list.dispose();
  for (const name of Object.keys(ON_AN_ARRAY))
    expect(thrownBy(() => list[name](0, 1)).code).toBe("ERR_DISPOSED");
  expect(thrownBy(() => list.clone()).code).toBe("ERR_DISPOSED");
  await checkAllAllocationFailures((allocator) => {
    using first = listOf(allocator, [1]);
    using second = first.clone();
    second.insert(0, 2);
    second.resize(100);
    second.shrinkAndFree(0);
  });
});
