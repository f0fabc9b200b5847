import {
  allocShared,
  arenaAllocator,
  cappedAllocator,
  fallbackAllocator,
  fixedBufferAllocator,
  freeListAllocator,
  heapAllocator,
  sharedAllocator,
  slabAllocator,
  trackingAllocator,
} from "allokit";
import { expect, test } from "vitest";

const sharedBytes = (length) => new Uint8Array(new SharedArrayBuffer(length));

test.each([
  ["shared memory itself", () => sharedAllocator()],
  ["a capped arena", () => cappedAllocator(arenaAllocator(sharedAllocator()), { maxBytes: 64 })],
  ["a slab", () => slabAllocator(sharedAllocator())],
  ["a free list", () => freeListAllocator(sharedBytes(256).subarray(1))],
])("allocShared gives a block of %s, with its options", (_, make) => {
  const allocator = make();
  const block = allocShared(allocator, Uint32Array, 4, { alignment: 64 });
  expect([block.buffer instanceof SharedArrayBuffer, block.byteOffset % 64]).toEqual([true, 0]);
  expect(block).toEqual(new Uint32Array(4));
  allocator.free(block);
  expect(allocShared(allocator, Buffer, 0)).toHaveLength(0);
});

test("allocShared frees a block that is not shared, and says what to pass", () => {
  using tracker = trackingAllocator(heapAllocator());
  expect(() => allocShared(tracker, Uint8Array, 8)).toThrow(TypeError);
  expect(() => allocShared(tracker, Uint8Array, 8)).toThrow(/not shared.*Pass sharedAllocator\(\)/);
  expect(tracker.stats()).toMatchObject({ allocations: 2, liveBytes: 0 });
});

test("allocShared checks each block, since a fallback allocator may change its source", () => {
  const allocator = fallbackAllocator(fixedBufferAllocator(sharedBytes(8)), heapAllocator());
  allocShared(allocator, Uint8Array, 8);
  expect(() => allocShared(allocator, Uint8Array, 8)).toThrow(/not shared/);
});
