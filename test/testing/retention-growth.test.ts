// The verdict on growth of known shapes, without the cost of collecting garbage.
import { expect, test } from "vitest";
import { GrowthHistory } from "../../src/testing/retention/growth.ts";
import { range } from "../helpers.ts";

const LIMIT = 8000;

/** `held(n)` is the bytes that are alive after `n` rounds, and `old(n)` those from before the check. */
function judge(held, old = () => 0) {
  const after = (n) => ({
    objectBytes: held(n) + old(n),
    sampledBytes: held(n),
    external: 0,
    arrayBuffers: 0,
  });
  const history = new GrowthHistory(after(1), LIMIT);
  while (history.verdict() === undefined) {
    if (history.length > 1000) throw new Error("The check does not end");
    history.add(after(history.length + 2));
  }
  return { isLeak: history.verdict() !== "no leak", heldBytes: held(history.length + 1) };
}

/** The capacity of a table that grows by `factor` whenever it is full. */
const table = (bytes, factor) => factor ** Math.ceil(Math.log(bytes) / Math.log(factor));

/** Bytes a round, through a whole doubling, so that the jumps fall in every possible round. */
const rates = range(100).map((step) => 40_000 * 2 ** (step / 100));

test.each([2, 1.5])("a table that grows by a factor of %d is a leak, wherever its jumps fall", (factor) => {
  for (const rate of rates)
    expect(judge((n) => table(n * rate, factor)).isLeak, `${rate} B a round`).toBe(true);
});

test("a cache that takes no new keys after ten rounds is no leak, although its table may double once more", () => {
  for (const rate of rates) expect(judge((n) => table(Math.min(n, 21) * rate, 2)).isLeak).toBe(false);
});

test("old objects that are freed do not hide the jumps", () => {
  const old = (n) => (n < 3 ? 50e6 : 0);
  for (const rate of rates) expect(judge((n) => table(n * rate, 2), old).isLeak).toBe(true);
});

test("growth in every second round is a leak only if its average is over the limit", () => {
  expect(judge((n) => (n >> 1) * 4 * LIMIT).isLeak).toBe(true);
  expect(judge((n) => (n >> 1) * 1.5 * LIMIT).isLeak).toBe(false);
});

test("a leak is reported at its first jump past 256 MiB, before it can exhaust memory", () => {
  const { isLeak, heldBytes } = judge((n) => table(n * 2 ** 25, 2));
  expect(isLeak).toBe(true);
  expect(heldBytes).toBeLessThanOrEqual(2 * 256 * 2 ** 20);
});
