import { createRequire } from "node:module";
import { arenaAllocator, cappedAllocator, heapAllocator, slabAllocator, trackingAllocator } from "allokit";
import { checkAllAllocationFailures, debugAllocator, failingAllocator, measure } from "allokit/testing";
import { describe, expect, test } from "vitest";
import { here, rejectionOf } from "../helpers.ts";

const otherCopy = createRequire(import.meta.url)("../../dist/index.cjs");

const handWritten = (parent) => ({
  alloc: (...args) => parent.alloc(...args),
  realloc: (...args) => parent.realloc(...args),
  free: (block) => parent.free(block),
});

/** Runs `use` on the top of a stack of wrappers, and then disposes them. */
function through(wrappers, allocator, use) {
  if (wrappers.length === 0) return use(allocator);
  const wrapper = wrappers[0](allocator);
  try {
    through(wrappers.slice(1), wrapper, use);
  } finally {
    wrapper.dispose?.();
  }
}

describe.each(
  Object.entries({
    "an arena": [arenaAllocator],
    "a slab": [slabAllocator],
    "an arena of tiny chunks": [(parent) => arenaAllocator(parent, { chunkBytes: 1 })],
    "an arena over wrappers": [
      (parent) => cappedAllocator(parent, {}),
      debugAllocator,
      trackingAllocator,
      arenaAllocator,
    ],
    "an arena over a user's wrapper": [handWritten, arenaAllocator],
    "an arena over a slab": [slabAllocator, arenaAllocator],
    "a slab over an arena": [arenaAllocator, slabAllocator],
    "another copy's arena": [otherCopy.arenaAllocator],
    "another copy's slab": [otherCopy.slabAllocator],
  }),
)("through %s", (_name, wrappers) => {
  test("a leak behind an allocation that needs no new chunk is found", async () => {
    const leaky = (allocator) =>
      through(wrappers, allocator, (scratch) => {
        scratch.free(scratch.alloc(Uint8Array, 8));
        const out = allocator.alloc(Uint8Array, 3);
        scratch.free(scratch.alloc(Uint8Array, 8));
        allocator.free(out);
      });
    await expect(checkAllAllocationFailures(leaky)).rejects.toMatchObject({
      code: "ERR_LEAK",
      leaks: [{ bytes: 3 }],
    });
  });

  test("each alloc and each growth fails exactly once, and leaves its block whole", async () => {
    const failed = [];
    await checkAllAllocationFailures((allocator) =>
      through(wrappers, allocator, (memory) => {
        for (const round of [0, 1]) {
          let block = memory.alloc(Uint8Array, 0);
          try {
            for (const length of [8, 9, 10_000]) {
              const kept = block.fill(7).length;
              try {
                block = memory.realloc(block, length);
              } catch (error) {
                failed.push([round, length, block.filter((byte) => byte === 7).length === kept]);
                throw error;
              }
            }
          } finally {
            memory.free(block);
          }
          memory.reset?.();
        }
      }),
    );
    expect(failed).toEqual([0, 1].flatMap((round) => [8, 9, 10_000].map((length) => [round, length, true])));
  });
});

test("a report names the line in the arena, and gives failAt only where a failing allocator can use it", async () => {
  let line = "";
  const leaky = (last) => (allocator) => {
    using scratch = arenaAllocator(allocator);
    scratch.alloc(Uint8Array, 8);
    scratch.alloc(Uint8Array, 8);
    const out = allocator.alloc(Uint8Array, 8);
    const memory = last(scratch, allocator);
    const [block, at] = [memory.alloc(Uint8Array, 8), here()];
    line = at;
    memory.free(block);
    allocator.free(out);
  };
  const inner = await rejectionOf(checkAllAllocationFailures(leaky((scratch) => scratch)));
  expect(inner.message).toMatch(
    RegExp(`^When allocation 4 of 4 \\(inside an arena or a slab\\) failed, at .*${line}`),
  );
  const direct = leaky((_, allocator) => allocator);
  await expect(checkAllAllocationFailures(direct)).rejects.toThrow(/^When allocation 4 of 4 \(failAt: 2\)/);
  const root = trackingAllocator(heapAllocator());
  expect(() => direct(failingAllocator(root, { failAt: 2 }))).toThrow(/on purpose/);
  expect(root.stats().liveBytes).toBe(8);
});

test("a budget still counts an arena's chunks, not its blocks", async () => {
  const { usage } = await measure(({ allocator }) => {
    using scratch = arenaAllocator(allocator);
    for (const length of [8, 8, 8]) scratch.alloc(Uint8Array, length);
  });
  expect(usage).toMatchObject({ allocations: 1, peakBytes: 4096 });
});
