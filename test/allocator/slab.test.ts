import { cappedAllocator, heapAllocator as heap, slabAllocator, trackingAllocator } from "allokit";
import { expect, test } from "vitest";
import { range, thrownBy } from "../helpers.ts";

function burst(slab, count, length) {
  for (const block of range(count).map(() => slab.alloc(Uint8Array, length))) slab.free(block);
}

test("freed memory serves other types and lengths of the same class", () => {
  const parent = trackingAllocator(heap());
  const slab = slabAllocator(parent);
  slab.free(slab.alloc(Uint8Array, 1000).fill(1));
  expect(slab.alloc(Float64Array, 128)).toEqual(new Float64Array(128));
  expect(parent.stats().allocations).toBe(1);
});

test("rounding to a class adds under a quarter, past the smallest classes", () => {
  const slab = slabAllocator(heap());
  for (const length of [...range(700).slice(65), 4096, 4097, 2 ** 20 + 1]) {
    const block = slab.alloc(Uint8Array, length);
    expect(block.buffer.byteLength).toBeLessThan(length * 1.25);
    slab.free(block);
  }
});

test("idle memory is bounded, and a burst of large blocks does not keep small ones from being recycled", () => {
  const parent = trackingAllocator(heap());
  const slab = slabAllocator(parent, { retainBytes: "1 MiB" });
  burst(slab, 64, 2 ** 18);
  expect([slab.stats(), parent.stats().liveBytes]).toEqual([
    { liveBytes: 0, retainedBytes: 2 ** 20 },
    2 ** 20,
  ]);
  burst(slab, 10, 64);
  const { allocations } = parent.stats();
  burst(slab, 10, 64);
  slab.alloc(Uint8Array, 64);
  expect(parent.stats().allocations).toBe(allocations);
  expect(slab.stats()).toEqual({ liveBytes: 64, retainedBytes: 3 * 2 ** 18 + 9 * 64 });
  slab.trim();
  expect(parent.stats().liveBytes).toBe(64);
});

test("neither idle memory nor rounding causes a refusal", () => {
  const slab = slabAllocator(cappedAllocator(heap(), { maxBytes: 1000 }));
  burst(slab, 3, 256);
  expect(slab.alloc(Uint8Array, 1000)).toHaveLength(1000);
});

test("after disposal, a live block stays valid and goes to the parent when it is freed", () => {
  const parent = trackingAllocator(heap());
  const slab = slabAllocator(parent);
  const block = slab.alloc(Uint8Array, 16);
  burst(slab, 3, 100);
  slab.dispose();
  expect(parent.stats().liveBytes).toBe(16);
  expect(thrownBy(() => slab.alloc(Uint8Array, 1)).code).toBe("ERR_DISPOSED");
  slab.free(block);
  expect(parent.stats().liveBytes).toBe(0);
});

test("tiny idle blocks are bounded in number too, since each costs more than its bytes", () => {
  const parent = trackingAllocator(heap());
  burst(slabAllocator(parent, { retainBytes: "1 MiB" }), 5000, 16);
  expect(parent.stats().liveBlocks).toBe(2048);
});

test("a block that grows within its slot stays in place, and one that shrinks far moves to a smaller", () => {
  const parent = trackingAllocator(heap());
  const slab = slabAllocator(parent);
  slab.free(slab.alloc(Uint8Array, 16).fill(9));
  let block = slab.alloc(Uint8Array, 1).fill(7);
  for (const length of [2, 3, 16, 1, 2]) block = slab.realloc(block, length);
  expect([block, parent.stats().allocations]).toEqual([Uint8Array.of(7, 0), 1]);
  expect(slab.realloc(slab.alloc(Uint8Array, 1000), 100).buffer.byteLength).toBe(112);
});
