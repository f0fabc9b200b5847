import { budgetBench } from "allokit/bench";
import type { Resources } from "allokit/testing";
import { test } from "allokit/vitest";
import { expect } from "vitest";

const tidy = ({ allocator }: Resources) => allocator.free(allocator.alloc(Uint8Array, 3));

test("has the resources and the matchers", async ({ allocator, channel }) => {
  await channel("message");
  expect(allocator).toHaveNoLeaks();
  await expect(tidy).not.toStayWithin({ peakBytes: 2 });
  await expect(tidy).toSurviveAllFailures();
  // @ts-expect-error: there is no such line in a budget
  await expect(expect(tidy).toStayWithin({ peak: 1 })).rejects.toThrow(/peak/);
});

test("times cases with the tinybench that came with vitest", async () => {
  const { rows } = await budgetBench({ time: 20 })
    .add("sync", tidy)
    .add("async", () => new Promise((resolve) => setTimeout(resolve, 2)))
    .run();
  expect(rows[0].latencyNs).toBeGreaterThan(0);
  expect(rows[1].latencyNs).toBeGreaterThan(500_000);
  expect(rows[1].marginNs).toBeGreaterThan(0);
});

test("leaks", ({ allocator }) => {
  allocator.alloc(Uint8Array, 7);
});
