import assert from "node:assert/strict";
import { ByteWriter, MultiArrayList, PriorityQueue } from "allokit/collections";
import { test } from "allokit/vitest";
import fc from "fast-check";
import { describe, expect } from "vitest";
import { range } from "../helpers.ts";
import { randomFrom } from "./allocators.ts";

describe("MultiArrayList", () => {
  const COLUMNS = { a: Int8Array, b: Uint16Array, c: Float32Array, d: Float64Array, e: BigInt64Array };
  const rowOf = (n) => ({ a: -(n % 100) || 0, b: n, c: n / 2, d: n / 3, e: BigInt(n) << 40n });

  test("random edits match those of an array", ({ allocator }) => {
    const random = randomFrom(2);
    using list = new MultiArrayList(allocator, COLUMNS);
    const array = [];
    for (let step = 0; step < 1500; step++) {
      const [action, index] = [random(100), random(array.length)];
      if (action < 55 || array.length === 0) {
        list.append(rowOf(step));
        array.push(rowOf(step));
      } else if (action < 65) assert.deepEqual(list.pop(), array.pop());
      else if (action < 75) {
        assert.deepEqual(list.swapRemove(index), array[index]);
        array[index] = array.at(-1);
        array.pop();
      } else if (action < 85) {
        array[index] = rowOf(step);
        list.set(index, array[index]);
      } else if (action < 92) {
        list.sort((x, y) => (list.columns.b[x] % 5) - (list.get(y).b % 5));
        array.sort((x, y) => (x.b % 5) - (y.b % 5));
      } else if (action < 99) {
        list.resize(index + 9);
        while (array.length < index + 9) array.push(rowOf(0));
        array.length = index + 9;
      } else {
        list.clear();
        array.length = 0;
      }
      assert.deepEqual([list.length, ...list], [array.length, ...array]);
    }
  });

  test("a bad row, a bad index or a compare that throws changes nothing", ({ allocator }) => {
    using list = new MultiArrayList(allocator, COLUMNS);
    expect(list.pop()).toBeUndefined();
    for (const n of [3, 2, 1]) list.append(rowOf(n));
    let calls = 0;
    expect(() => list.append({ ...rowOf(9), e: 9 })).toThrow(TypeError);
    expect(() => list.set(0, { ...rowOf(9), e: undefined })).toThrow('has no "e"');
    expect(() => list.sort(() => (++calls < 3 ? 1 : assert.fail("stop")))).toThrow("stop");
    for (const index of [-1, 0.5, 3]) {
      for (const name of ["get", "set", "swapRemove"])
        expect(() => list[name](index, rowOf(9))).toThrow(RangeError);
    }
    expect([...list]).toEqual([3, 2, 1].map(rowOf));
    expect(() => list.sort(() => list.append(rowOf(0)))).toThrow(
      "compare must not change the MultiArrayList",
    );
    for (const columns of [{}, Uint8Array, [Uint8Array], undefined]) {
      expect(() => new MultiArrayList(allocator, columns)).toThrow("must name at least one column");
    }
  });

  test("ensureCapacity takes exactly what it is asked for, and appends up to there take nothing", ({
    allocator,
  }) => {
    using list = new MultiArrayList(allocator, COLUMNS);
    list.ensureCapacity(100);
    for (const n of range(100)) list.append(rowOf(n));
    expect(allocator.stats()).toMatchObject({ allocations: 1, liveBytes: 2300 });
  });
});

describe("PriorityQueue", () => {
  test.for([
    [Float64Array, undefined, (n) => (n === 0 ? Number.NaN : n - 20.5)],
    [Uint8Array, undefined, (n) => n * 37],
    [BigInt64Array, undefined, (n) => BigInt(n - 20) << 55n],
    [Int32Array, (a, b) => b - a, (n) => n],
  ])("random pushes and pops match a sorted array (%#)", ([Type, compare, numberAt], { allocator }) => {
    const random = randomFrom(3);
    using queue = new PriorityQueue(allocator, Type, compare);
    let sorted = new Type(0);
    for (let step = 0; step < 2000; step++) {
      if (random(100) < (step % 500 < 300 ? 70 : 20)) {
        const value = numberAt(random(50));
        queue.push(value);
        sorted = Type.of(...sorted, value).sort(compare);
      } else {
        assert.deepEqual([queue.peek(), queue.pop()], [sorted[0], sorted[0]]);
        sorted = sorted.subarray(1);
      }
      assert.equal(queue.length, sorted.length);
    }
    queue.push(numberAt(1));
    queue.clear();
    expect([queue.length, queue.peek()]).toEqual([0, undefined]);
  });

  test("a compare that throws, or a bad value, loses no element", ({ allocator }) => {
    let callsLeft = Infinity;
    using queue = new PriorityQueue(allocator, Int32Array, (a, b) =>
      callsLeft-- > 0 ? a - b : assert.fail("stop"),
    );
    for (const value of range(40)) queue.push(value);
    for (const step of [() => queue.push(-1), () => queue.pop()]) {
      callsLeft = 3;
      expect(step).toThrow("stop");
    }
    callsLeft = Infinity;
    expect(() => queue.push(1n)).toThrow(TypeError);
    expect(range(41).map(() => queue.pop())).toEqual([...range(40), undefined]);
    expect(() => new PriorityQueue(allocator, Int32Array, {})).toThrow("compare must be a function");
  });
});

describe("ByteWriter", () => {
  const NUMBERS = ["Int8", "Uint8", "Int16", "Uint16", "Int32", "Uint32", "Float32", "Float64"];

  function bytesOf([name, value, littleEndian]) {
    if (name === "Utf8" || name === "Bytes") return Buffer.from(value);
    const view = new DataView(new ArrayBuffer(globalThis[`${name}Array`].BYTES_PER_ELEMENT));
    view[`set${name}`](0, value, littleEndian);
    return Buffer.from(view.buffer);
  }

  test("random writes match those of DataView and Buffer", ({ allocator }) => {
    const order = fc.constantFrom(true, false, undefined);
    const unit = fc.constantFrom(
      "a",
      "\0",
      "\x7f",
      "\x80",
      "߿",
      "ࠀ",
      "\uffff",
      "🙂",
      "\u{10ffff}",
      "\ud800",
      "\udc00",
    );
    const write = fc.oneof(
      fc.tuple(fc.constantFrom(...NUMBERS), fc.oneof(fc.integer(), fc.double({ noNaN: true })), order),
      fc.tuple(fc.constantFrom("BigInt64", "BigUint64"), fc.bigInt(), order),
      fc.tuple(fc.constant("Utf8"), fc.string({ unit, maxLength: 100, size: "max" })),
      fc.tuple(fc.constant("Bytes"), fc.uint8Array()),
    );
    const drive = (writes) => {
      using writer = new ByteWriter(allocator);
      for (const [name, ...args] of writes) writer[`write${name}`](...args);
      const expected = new Uint8Array(Buffer.concat(writes.map(bytesOf)));
      assert.deepEqual([writer.items, writer.length], [expected, expected.length]);
      const owned = writer.toOwnedSlice();
      assert.deepEqual([owned, writer.length, allocator.stats().liveBytes], [expected, 0, expected.length]);
      allocator.free(owned);
      writer.writeUint8(1);
      writer.clear();
      writer.writeUint8(2);
      assert.deepEqual(writer.items, Uint8Array.of(2));
    };
    fc.assert(fc.property(fc.array(write, { maxLength: 30, size: "max" }), drive), { seed: 1, numRuns: 100 });
  });

  test("writeFloat16 rounds to the nearest, with ties to even", ({ allocator }) => {
    using writer = new ByteWriter(allocator);
    const bitsOf = (value) => {
      writer.clear();
      writer.writeFloat16(value);
      return writer.items[0] * 256 + writer.items[1];
    };
    const numberAt = (bits) =>
      (bits < 1024 ? bits : 1024 + (bits % 1024)) * 2 ** (Math.max(1, bits >> 10) - 25);
    for (let bits = 0; bits < 0x7c00; bits++) {
      const tie = (numberAt(bits) + numberAt(bits + 1)) / 2;
      const seen = [-numberAt(bits), tie * (1 - 2 ** -40), tie, tie * (1 + 2 ** -40)].map(bitsOf);
      assert.deepEqual(seen, [0x8000 | bits, bits, bits + (bits % 2), bits + 1]);
    }
    expect([Infinity, -1e9, Number.NaN, 1.5].map(bitsOf)).toEqual([0x7c00, 0xfc00, 0x7e00, 0x3e00]);
  });

  test("it can write its own items while it grows, and a bad value writes nothing", ({ allocator }) => {
    using writer = new ByteWriter(allocator);
    writer.writeUtf8("ab");
    for (const _ of range(8)) writer.writeBytes(writer.items);
    writer.writeBytes(writer.items.subarray(1, 4));
    expect(() => writer.writeBytes("ab")).toThrow("must be a Uint8Array");
    expect(() => writer.writeUtf8(1)).toThrow("must be a string");
    expect(() => writer.writeBigInt64(1)).toThrow(TypeError);
    expect(String(Buffer.from(writer.items))).toBe(`${"ab".repeat(256)}bab`);
  });
});
