import {
  arenaAllocator,
  cappedAllocator,
  charge,
  chargeSymbol,
  defineTask,
  fallbackAllocator,
  heapAllocator as heap,
  inlinePool,
  slabAllocator,
  trackingAllocator,
} from "allokit";
import {
  checkAllAllocationFailures,
  debugAllocator,
  failingAllocator,
  testingAllocator,
} from "allokit/testing";
import { expect, test } from "vitest";
import { here, rejectionOf, thrownBy } from "../helpers.ts";

const handWritten = (parent) => ({
  alloc: (...args) => parent.alloc(...args),
  realloc: (...args) => parent.realloc(...args),
  free: (block) => parent.free(block),
});

const DISPOSABLE = {
  tracking: trackingAllocator,
  arena: arenaAllocator,
  slab: slabAllocator,
  debug: debugAllocator,
  reservation: (parent) => cappedAllocator(parent, { maxBytes: "2 TiB" }).reserve("2 TiB"),
};

test.each(
  Object.entries({
    ...DISPOSABLE,
    capped: (parent) => cappedAllocator(parent, {}),
    failing: (parent) => failingAllocator(parent, { failAt: 1 }),
    "a fallback's secondary": (parent) => fallbackAllocator(cappedAllocator(heap(), { maxBytes: 0 }), parent),
    "a wrapper that forwards": (parent) => ({
      ...handWritten(parent),
      [chargeSymbol]: (bytes) => charge(parent, bytes),
    }),
  }),
)("a charge passes through %s, takes no memory, and ends once", async (_name, wrap) => {
  using root = trackingAllocator(heap());
  const held = charge(await wrap(root), "1 TiB");
  expect(root.stats()).toMatchObject({ liveBytes: 2 ** 40, liveBlocks: 1, allocations: 1, frees: 0 });
  held.dispose();
  held[Symbol.dispose]();
  expect(root.stats()).toMatchObject({ liveBytes: 0, peakBytes: 2 ** 40, liveBlocks: 0, frees: 1 });
});

test.each(Object.entries(DISPOSABLE))("a disposed %s refuses a charge", async (_name, wrap) => {
  const memory = await wrap(heap());
  memory.dispose();
  expect(thrownBy(() => charge(memory, 1)).code).toBe("ERR_DISPOSED");
});

test("a charge stops at an allocator that has no method for it", () => {
  const root = trackingAllocator(heap());
  const top = trackingAllocator(handWritten(root));
  using _held = charge(top, 5);
  expect([top.stats().liveBytes, root.stats().allocations]).toEqual([5, 0]);
});

test("a refusal at any depth leaves nothing charged", () => {
  const root = trackingAllocator(heap());
  const inner = cappedAllocator(root, { name: "inner", maxBytes: 100 });
  const outer = cappedAllocator(trackingAllocator(inner), {
    maxBytes: 200,
    maxBlockBytes: 150,
    maxAllocations: 1,
  });
  expect(thrownBy(() => charge(outer, 101))).toMatchObject({ code: "ERR_OUT_OF_MEMORY", budget: "inner" });
  expect(() => charge(outer, 151)).toThrow(/maxBlockBytes/);
  expect([outer.stats().peakBytes, root.stats().allocations]).toEqual([0, 0]);
  using _all = charge(outer, 100);
  expect(() => inner.alloc(Uint8Array, 1)).toThrow(/100 B of 100 B is in use/);
  expect(() => charge(outer, 0)).toThrow(/1 allocation is used up/);
});

test("the end of a charge lets a waiting reservation in", async () => {
  const memory = cappedAllocator(heap(), { maxBytes: 10 });
  const held = charge(memory, 1);
  const room = memory.reserve(10);
  held.dispose();
  expect((await room).stats().remainingBytes).toBe(10);
});

test("a forgotten charge, even of 0 bytes, is a leak that names its line", () => {
  const memory = testingAllocator();
  const [held, line] = [charge(memory, 0), here()];
  const error = thrownBy(() => memory.assertNoLeaks());
  expect(error.leaks).toEqual([
    { kind: "block", charge: true, bytes: 0, stack: expect.stringContaining(line) },
  ]);
  expect(error.message).toMatch(RegExp(`^1 charge \\(0 B\\) was never freed\n  1 charge, 0 B, .*${line}`));
  memory.alloc(Uint8Array, 4);
  expect(() => memory.assertNoLeaks()).toThrow(/^1 block and 1 charge \(4 B\) were/);
  held.dispose();
  memory.alloc(Uint8Array, 4);
  expect(memory.leaks().map((leak) => "charge" in leak)).toEqual([false, false]);
});

test("an arena's reset ends its charges, and a late dispose does not end another's", () => {
  using root = trackingAllocator(heap());
  using arena = arenaAllocator(root);
  const stale = charge(arena, 10);
  arena.reset();
  charge(arena, 3);
  stale.dispose();
  expect(root.stats()).toMatchObject({ liveBytes: 3, liveBlocks: 1 });
});

test("a sweep fails each charge in turn", async () => {
  const error = await rejectionOf(
    checkAllAllocationFailures((allocator) => {
      const first = charge(allocator, 8);
      charge(allocator, 0).dispose();
      first.dispose();
    }),
  );
  expect(error).toMatchObject({ code: "ERR_LEAK", leaks: [{ charge: true, bytes: 8 }] });
});

export const charging = defineTask(import.meta.url, "charging", (bytes, { allocator }) => {
  charge(allocator, 100).dispose();
  charge(allocator, 60);
  return allocator.alloc(Uint8Array, bytes).length;
});

test("scratch memory counts a charge against maxBytes, for that run alone", async () => {
  await using pool = inlinePool();
  await expect(pool.run(charging, 41, { maxBytes: 100 })).rejects.toMatchObject({ used: 60, requested: 41 });
  await expect(pool.run(charging, 1, { maxBytes: 99 })).rejects.toMatchObject({ used: 0, requested: 100 });
  expect(await pool.run(charging, 40, { maxBytes: 100 })).toBe(40);
});

test("a size that is malformed is named, and one beyond all memory is refused", () => {
  for (const bytes of [-1, 1.5, Number.NaN, "4k", undefined])
    expect(() => charge(heap(), bytes)).toThrow(/charge: bytes/);
  expect(thrownBy(() => charge(heap(), 2 ** 64)).code).toBe("ERR_OUT_OF_MEMORY");
  expect(() => charge({}, 1)).toThrow(/charge: allocator/);
});
