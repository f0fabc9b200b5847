import { arenaAllocator, heapAllocator, inlinePool } from "allokit";
import fc from "fast-check";
import { expect, test } from "vitest";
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

test("work fits what a plain arena counts for it, on a cold pool and a warm one", async () => {
  const warm = inlinePool();
  const property = fc.asyncProperty(steps, async (work) => {
    for (const pool of [inlinePool(), warm]) await pool.run(playSteps, work, { maxBytes: arenaPeak(work) });
  });
  await fc.assert(property, { seed: 22, numRuns: 200 });
});

test("what the count reclaims is really used again, across chunks", async () => {
  expect(await inlinePool().run(churn, 100, { maxBytes: "2 MiB" })).toBeLessThan(5 * 2 ** 20);
});

test("a charge counts until it is disposed", async () => {
  await inlinePool().run(charging, 100, { maxBytes: 101 });
  expect((await rejectionOf(inlinePool().run(charging, 100, { maxBytes: 100 }))).used).toBe(100);
});
