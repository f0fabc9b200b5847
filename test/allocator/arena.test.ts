import { arenaAllocator, cappedAllocator, heapAllocator as heap, trackingAllocator } from "allokit";
import { expect, test } from "vitest";
import { range, thrownBy } from "../helpers.ts";

test("a repeated workload stops calling the parent, and gets zeros each time", () => {
  const parent = trackingAllocator(heap());
  const arena = arenaAllocator(parent);
  const round = () => {
    for (const length of [10, 5000, 3, 70_000, 900, 3e6, 64]) {
      const block = arena.realloc(arena.alloc(Uint8Array, length), length * 2);
      expect(block.includes(1)).toBe(false);
      block.fill(1);
    }
    arena.reset();
    return parent.stats().allocations;
  };
  const calls = range(6).map(round);
  expect(calls.at(-1)).toBe(calls[2]);
  arena.dispose();
  expect(parent.stats().liveBytes).toBe(0);
});

test("free reclaims the last block, then the one before it, and no other", () => {
  const arena = arenaAllocator(heap());
  const [first, second, third] = range(3).map(() => arena.alloc(Uint8Array, 8));
  arena.free(first);
  arena.free(third.subarray(4));
  expect(arena.stats().liveBytes).toBe(24);
  arena.free(third);
  arena.free(second);
  expect(arena.alloc(Uint8Array, 8).byteOffset).toBe(8);
});

test("a stale free does not reclaim the block that took its place", () => {
  const arena = arenaAllocator(heap());
  const stale = arena.alloc(Uint8Array, 8);
  arena.free(stale);
  const live = arena.alloc(Uint8Array, 8);
  arena.free(stale);
  expect(arena.alloc(Uint8Array, 8).byteOffset).toBe(live.byteOffset + 8);
});

test("realloc grows only the last block in place", () => {
  const arena = arenaAllocator(heap());
  const [first, last] = [arena.alloc(Uint8Array, 8), arena.alloc(Uint8Array, 8)];
  expect(arena.realloc(last, 16).byteOffset).toBe(8);
  expect(arena.realloc(first, 16).byteOffset).toBe(24);
});

test("under a cap it asks for just what it needs, and can use all of it", () => {
  const arena = arenaAllocator(cappedAllocator(heap(), { maxBytes: 100 }));
  arena.alloc(Uint8Array, 60);
  arena.alloc(Uint8Array, 40);
  expect(thrownBy(() => arena.alloc(Uint8Array, 1)).code).toBe("ERR_OUT_OF_MEMORY");
  arena.reset();
  expect(arena.realloc(arena.alloc(Uint8Array, 70), 100)).toHaveLength(100);
});

test("after a burst, stats show what is retained, and retainBytes bounds it", () => {
  const parent = trackingAllocator(heap());
  const arena = arenaAllocator(parent);
  for (const _ of range(8)) arena.alloc(Uint8Array, 2 ** 21);
  arena.reset();
  arena.alloc(Uint8Array, 16);
  expect(arena.stats()).toEqual({ liveBytes: 16, retainedBytes: 2 ** 24 - 16 });
  arena.reset({ retainBytes: "5 MiB" });
  expect([arena.stats().retainedBytes, parent.stats().liveBytes]).toEqual([2 ** 22, 2 ** 22]);
  expect(() => arena.reset({ retain: 0 })).toThrow(/no option "retain"/);
});

test("a workload that keeps growing does not pile up chunks", () => {
  const arena = arenaAllocator(heap());
  for (const round of range(50)) {
    arena.alloc(Uint8Array, 2 ** 20 + round);
    arena.reset();
  }
  expect(arena.stats().retainedBytes).toBe(2 ** 20 + 49);
});

test("disposal goes on past failing frees, and then refuses new work", () => {
  const memory = heap();
  const free = () => {
    throw new Error("no");
  };
  const arena = arenaAllocator(
    { alloc: (...args) => memory.alloc(...args), realloc() {}, free },
    { name: "frame" },
  );
  const block = arena.alloc(Uint8Array, 4096);
  arena.alloc(Uint8Array, 4096);
  expect(thrownBy(() => arena.dispose()).errors).toHaveLength(2);
  arena.dispose();
  for (const length of [0, 1])
    expect(() => arena.alloc(Uint8Array, length)).toThrow('Arena "frame" was disposed');
  expect(thrownBy(() => arena.realloc(block, 1)).code).toBe("ERR_DISPOSED");
});

test("a chunk that free has emptied is not stranded by a larger request", () => {
  const arena = arenaAllocator(cappedAllocator(heap(), { maxBytes: "1 MiB" }));
  for (const extra of range(20)) arena.free(arena.alloc(Uint8Array, 600_000 + extra));
  expect(arena.stats()).toEqual({ liveBytes: 0, retainedBytes: 600_019 });
});

test("many small growths of a large last block seldom reach the parent", () => {
  const parent = trackingAllocator(heap());
  const arena = arenaAllocator(parent);
  range(500).reduce((block) => arena.realloc(block, block.length + 64), arena.alloc(Uint8Array, 2 ** 21));
  expect(parent.stats().allocations).toBe(2);
});
