import {
  arenaAllocator,
  heapAllocator,
  inlinePool,
  processPool,
  trackingAllocator,
  workerPool,
} from "allokit";
import { testingPool } from "allokit/testing";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { charging, churn, play, playSteps } from "../fixtures/scratch-steps.js";
import { rejectionOf } from "../helpers.ts";

const size = fc.oneof(fc.nat(64), fc.nat(6000), fc.nat(100_000));
const step = fc.tuple(
  fc.constantFrom("alloc", "alloc", "realloc", "free", "free"),
  size,
  fc.constantFrom(0, 0, 0, 1, 3),
  fc.constantFrom(undefined, undefined, 64),
);
const steps = fc.array(step, { maxLength: 60, size: "max" });

/** The most that a plain arena counts for these steps. */
function arenaPeak(work) {
  const arena = arenaAllocator(heapAllocator());
  let peak = 0;
  play(arena, work, () => {
    peak = Math.max(peak, arena.stats().liveBytes);
  });
  return peak;
}

async function usageOn(pool, work, maxBytes) {
  const reports = [];
  await pool.run(playSteps, work, { maxBytes, onReport: (report) => reports.push(report) });
  return reports[0].scratch;
}

test("the count is the same on every pool, cold or warm, and never more than a plain arena's", async () => {
  const warm = [inlinePool(), testingPool(), workerPool({ threads: 1 }), processPool({ processes: 1 })];
  onTestFinished(() => Promise.all(warm.map((pool) => pool.dispose())));
  const property = fc.asyncProperty(steps, async (work) => {
    const usage = await usageOn(inlinePool(), work);
    expect(usage.peakBytes).toBeLessThanOrEqual(arenaPeak(work));
    for (const pool of warm) expect(await usageOn(pool, work, usage.peakBytes)).toEqual(usage);
    if (usage.peakBytes > 0)
      expect((await rejectionOf(usageOn(warm[0], work, usage.peakBytes - 1))).code).toBe("ERR_OUT_OF_MEMORY");
  });
  await fc.assert(property, { seed: 22, numRuns: 100 });
});

test("the totals are those that a tracking allocator gives", async () => {
  const property = fc.asyncProperty(steps, async (work) => {
    const tracker = trackingAllocator(heapAllocator());
    play(tracker, work);
    const { totalBytes, allocations, peakBytes } = tracker.stats();
    const usage = await usageOn(inlinePool(), work);
    expect([usage.totalBytes, usage.allocations, usage.peakBytes >= peakBytes]).toEqual([
      totalBytes,
      allocations,
      true,
    ]);
  });
  await fc.assert(property, { seed: 22, numRuns: 100 });
});

test("what the count reclaims is really used again, across chunks", async () => {
  expect(await inlinePool().run(churn, 100, { maxBytes: "2 MiB" })).toBeLessThan(5 * 2 ** 20);
});

test("a charge counts until it is disposed", async () => {
  await inlinePool().run(charging, 100, { maxBytes: 101 });
  expect((await rejectionOf(inlinePool().run(charging, 100, { maxBytes: 100 }))).used).toBe(100);
});
