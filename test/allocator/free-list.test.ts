import { ArrayList, freeListAllocator } from "allokit";
import fc from "fast-check";
import { expect, test } from "vitest";
import { range, thrownBy } from "../helpers.ts";

const over = (size, options) => freeListAllocator(new Uint8Array(size), options);
const take = (memory, ...lengths) => lengths.map((length) => memory.alloc(Uint8Array, length));

test.each([1, 63, 1001, 65_537])("every one of %d bytes can be used, in one block or in many", (size) => {
  const memory = freeListAllocator(new Uint8Array(new SharedArrayBuffer(size + 5), 3, size));
  const bytes = range(size).map(() => memory.alloc(Uint8Array, 1));
  expect(memory.stats()).toEqual({ liveBytes: size, freeBytes: 0, largestFreeBytes: 0 });
  for (const parity of [1, 0])
    for (const block of bytes) if (block.byteOffset % 2 === parity) memory.free(block);
  expect(memory.alloc(Uint8Array, size).byteOffset).toBe(3);
});

test("an aligned block may fill the whole memory", () => {
  expect(over(4096).alloc(Float64Array, 512, { alignment: 4096 })).toHaveLength(512);
});

test("a refusal says whether the memory is full or in pieces", () => {
  const memory = over(300, { name: "frames" });
  const [first, , last] = take(memory, 100, 100, 100);
  expect(() => take(memory, 1)).toThrow(/^Free list "frames" refused 1 B: 300 B of 300 B is in use$/);
  memory.free(first);
  memory.free(last);
  expect(thrownBy(() => take(memory, 200))).toMatchObject({
    code: "ERR_OUT_OF_MEMORY",
    message: 'Free list "frames" refused 200 B: 100 B of 300 B is in use, and its largest gap is 100 B',
  });
});

test("realloc stays in place if it can, then uses the gaps on both sides, and only then moves", () => {
  const memory = over(1000);
  const [below, block, above] = take(memory, 100, 100, 100, 1);
  block.fill(7);
  memory.free(below);
  memory.free(above);
  let resized = block;
  const offsets = [200, 50, 300, 301].map((length) => {
    resized = memory.realloc(resized, length);
    return resized.byteOffset;
  });
  expect(offsets).toEqual([100, 100, 0, 301]);
  expect(resized).toEqual(new Uint8Array(301).fill(7, 0, 50));
});

test("stray writes all over the memory do not harm the books", () => {
  const bytes = new Uint8Array(1000);
  const memory = freeListAllocator(bytes);
  for (const block of take(memory, 10, 200, 30)) {
    bytes.fill(0xff);
    memory.free(block);
  }
  expect(memory.alloc(Uint8Array, 1000)).toEqual(new Uint8Array(1000));
});

test("a list can fill the largest gap, though more is free elsewhere", () => {
  const memory = over(2000);
  memory.free(take(memory, 900, 100)[0]);
  const list = new ArrayList(memory, Uint8Array);
  for (const number of range(1000)) list.append(number);
  expect(list.length).toBe(1000);
});

test("blocks past 2 GiB are aligned, and merge again", () => {
  const size = 2 ** 32 - 1;
  const memory = over(size);
  const blocks = [memory.alloc(Uint8Array, 2 ** 31 + 3, { zero: false }), memory.alloc(Float64Array, 1)];
  expect(blocks[1].byteOffset).toBe(2 ** 31 + 8);
  for (const block of blocks) memory.free(block);
  expect(memory.stats().largestFreeBytes).toBe(size);
});

test("largestFreeBytes is just what can be had, and within a 32nd of the largest gap", () => {
  const size = 20_000;
  const step = fc.tuple(
    fc.nat(2),
    fc.nat(99),
    fc.integer({ min: 1, max: 1500 }),
    fc.constantFrom(1, 1, 8, 64),
  );
  const drive = (steps) => {
    const memory = over(size);
    const live = take(memory, ...range(20).map((index) => 990 + index));
    for (const [action, pick, length, alignment] of steps) {
      const index = pick % live.length;
      try {
        if (action === 0 || live.length === 0) live.push(memory.alloc(Uint8Array, length, { alignment }));
        else if (action === 1) live[index] = memory.realloc(live[index], length, { alignment });
        else memory.free(live.splice(index, 1)[0]);
      } catch (error) {
        if (error.code !== "ERR_OUT_OF_MEMORY") throw error;
      }
      live.sort((a, b) => a.byteOffset - b.byteOffset);
      const ends = [0, ...live.map((block) => block.byteOffset + block.length)];
      const gaps = ends.map((end, at) => (live[at]?.byteOffset ?? size) - end);
      const { freeBytes, largestFreeBytes } = memory.stats();
      expect(Math.min(...gaps)).toBeGreaterThanOrEqual(0);
      expect(freeBytes).toBe(gaps.reduce((sum, gap) => sum + gap));
      expect(largestFreeBytes).toBeGreaterThanOrEqual((Math.max(...gaps) * 32) / 33);
      expect(() => take(memory, largestFreeBytes + 1)).toThrow(/refused/);
      memory.free(take(memory, largestFreeBytes)[0]);
    }
  };
  fc.assert(fc.property(fc.array(step, { maxLength: 80, size: "max" }), drive), { seed: 1, numRuns: 60 });
});
