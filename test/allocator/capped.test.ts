import { cappedAllocator, heapAllocator as heap, OutOfMemoryError, trackingAllocator } from "allokit";
import { failingAllocator } from "allokit/testing";
import { expect, test } from "vitest";
import { thrownBy } from "../helpers.ts";

test("a refusal says what was asked and what stood in the way, and does not touch the parent", () => {
  const parent = trackingAllocator(heap());
  const memory = cappedAllocator(parent, { name: "request", maxBytes: "1 MiB" });
  memory.alloc(Uint8Array, 1020 * 1024);
  const error = thrownBy(() => memory.alloc(Int32Array, 3072));
  expect(error).toBeInstanceOf(OutOfMemoryError);
  expect(error).toMatchObject({
    message: 'Budget "request" refused 12 KiB: 1020 KiB of 1 MiB is in use',
    budget: "request",
    limit: 2 ** 20,
    used: 1020 * 1024,
    requested: 12_288,
  });
  expect(parent.stats().allocations).toBe(1);
});

test("exactly the limit fits, and a near miss does not read as a fit", () => {
  const memory = cappedAllocator(heap(), { maxBytes: "1 MiB" });
  expect(() => memory.alloc(Uint8Array, 2 ** 20 + 1)).toThrow("refused 1 MiB (1 B too much)");
  const block = memory.alloc(Uint8Array, 2 ** 20);
  memory.free(memory.alloc(Uint8Array, 0));
  expect(memory.stats()).toEqual({ liveBytes: 2 ** 20, peakBytes: 2 ** 20, remainingBytes: 0 });
  memory.free(block);
  expect(memory.stats().remainingBytes).toBe(2 ** 20);
});

test("a realloc is charged the difference, and a refused one leaves the block usable", () => {
  const memory = cappedAllocator(heap(), { maxBytes: 100 });
  const block = memory.realloc(memory.alloc(Uint8Array, 80), 100).fill(7);
  expect(thrownBy(() => memory.realloc(block, 101))).toMatchObject({ used: 100, requested: 1 });
  expect(memory.realloc(block, 2)).toEqual(Uint8Array.of(7, 7));
  expect(memory.stats().liveBytes).toBe(2);
});

test("maxBlockBytes bounds each block, and maxAllocations the whole life", () => {
  const memory = cappedAllocator(heap(), { maxBlockBytes: 8, maxAllocations: 2 });
  expect(thrownBy(() => memory.alloc(Uint8Array, 9))).toMatchObject({ limit: 8, requested: 9 });
  const block = memory.alloc(Uint8Array, 4);
  expect(() => memory.realloc(block, 9)).toThrow(/maxBlockBytes/);
  memory.free(memory.realloc(memory.realloc(block, 8), 1));
  expect(thrownBy(() => memory.alloc(Uint8Array, 1))).toMatchObject({ limit: 2, used: 2, requested: 1 });
  expect(memory.alloc(Uint8Array, 0)).toHaveLength(0);
});

test("when the parent refuses, the cap's books are unchanged", () => {
  const memory = cappedAllocator(failingAllocator(heap(), { failAt: 1 }), {
    maxBytes: 100,
    maxAllocations: 2,
  });
  const block = memory.alloc(Uint8Array, 10);
  expect(() => memory.alloc(Uint8Array, 10)).toThrow(/on purpose/);
  expect(() => memory.realloc(block, 20)).toThrow(/on purpose/);
  expect(memory.stats()).toEqual({ liveBytes: 10, peakBytes: 10, remainingBytes: 90 });
});
