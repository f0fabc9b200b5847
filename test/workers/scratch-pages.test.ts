// The large blocks of a task's scratch memory.
import { cappedAllocator, heapAllocator, inlinePool, pageAllocator } from "allokit";
import { testingPool } from "allokit/testing";
import { describe, expect, test } from "vitest";
import { FILLS, fillScratch } from "../../build/bench/fills.js";
import { onOwnPages, playSteps } from "../fixtures/scratch-steps.js";
import { rejectionOf } from "../helpers.ts";
import { ALL_POOLS, BOTH_POOLS } from "./pools.ts";

const MiB = 2 ** 20;

async function peakOf(pool, steps) {
  let peakBytes = 0;
  await pool.run(playSteps, steps, { onReport: ({ scratch }) => ({ peakBytes } = scratch) });
  return peakBytes;
}

describe.each([
  ...ALL_POOLS,
  ["the testing pool", () => testingPool()],
  ["an inline pool over pages", () => inlinePool({ allocator: pageAllocator() })],
])("on %s", (_, create) => {
  test("any large block gives its room back, and buries no small one", async () => {
    const pool = create({ threads: 1 });
    const older = [
      ["alloc", MiB],
      ["alloc", 10],
    ];
    for (const [steps, peak] of [
      [[...older, ["free", 0, 1], ["alloc", MiB]], MiB + 10],
      [[...older, ["realloc", 2 * MiB, 1]], 2 * MiB + 10],
      [[...older, ["realloc", 5, 1], ["free", 0, 0], ["alloc", MiB + 5]], MiB + 10],
      [
        [
          ["alloc", 10],
          ["alloc", MiB],
          ["free", 0, 1],
          ["alloc", 10],
        ],
        MiB + 10,
      ],
      [
        [
          ["alloc", 10],
          ["realloc", MiB, 0],
          ["alloc", 10],
          ["free", 0, 1],
          ["alloc", MiB],
        ],
        MiB + 10,
      ],
      // A small block does not.
      [
        [
          ["alloc", 1000],
          ["alloc", 10],
          ["free", 0, 1],
          ["alloc", 1000],
        ],
        2010,
      ],
    ])
      expect(await peakOf(pool, steps), JSON.stringify(steps)).toBe(peak);
  });

  test("a map holds at least 80% of what it holds on a plain cap", async () => {
    const pool = create({ threads: 1 });
    for (const maxBytes of [4 * MiB, 6 * MiB]) {
      const onCap = FILLS.keys(cappedAllocator(heapAllocator(), { maxBytes }));
      expect(await pool.run(fillScratch, "keys", { maxBytes })).toBeGreaterThan(0.8 * onCap);
    }
  });
});

describe.each(BOTH_POOLS)("under maxMemoryBytes on a %s", (_, create) => {
  test("pages that earlier runs left are not charged to a later one, and do not hide what it holds", async () => {
    const pool = create({ threads: 1 });
    const limit = { maxMemoryBytes: "8 MiB" };
    const leave = () => pool.run(playSteps, [["alloc", 15 * MiB]]);
    await leave();
    await pool.run(playSteps, [["alloc", MiB]], limit);
    await leave();
    expect((await rejectionOf(pool.run(playSteps, [["alloc", 15 * MiB]], limit))).code).toBe(
      "ERR_OUT_OF_MEMORY",
    );
  });

  test("nor do the pages behind a small block that has taken a large one's", async () => {
    const reusing = (mib) => [
      ["alloc", mib * MiB],
      ["free", 0, 0],
      ["alloc", MiB / 4],
    ];
    const steps = [...reusing(10), ...reusing(6), ["alloc", 10 * MiB]];
    await expect(
      create({ threads: 1 }).run(playSteps, steps, { maxMemoryBytes: "24 MiB" }),
    ).resolves.toBeUndefined();
  });

  test("pages that a task has freed do not count, in its scratch memory or on its own allocator", async () => {
    const pool = create({ threads: 1 });
    const limit = { maxMemoryBytes: "48 MiB" };
    for (const isScratch of [true, false])
      expect(await pool.run(onOwnPages, isScratch, limit)).toBe(30 * MiB);
  });
});
