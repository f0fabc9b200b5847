import { inlinePool } from "allokit";
import { describe, expect, test } from "vitest";
import { cache, grow, holdAmidGarbage, holdFor, produce } from "../fixtures/hogs.js";
import { echo } from "../fixtures/tasks.js";
import { range } from "../helpers.ts";
import { MIB } from "./memory.ts";
import { BOTH_POOLS } from "./pools.ts";

/** The report of one run, however that ends. */
function reportOf(pool, task, input, options = { maxMemoryBytes: "256 MiB" }) {
  return new Promise((onReport) => pool.run(task, input, { ...options, onReport }).catch(() => {}));
}

const peakMibOf = async (...run) => (await reportOf(...run)).peakMemoryBytes / MIB;

/** A sample may fall a fifth short. Above, there is one piece of garbage that is still in use, and some code. */
function expectAbout(peakMib, mib) {
  expect(peakMib).toBeGreaterThan(0.75 * mib);
  expect(peakMib).toBeLessThan(mib + 5);
}

describe.each(BOTH_POOLS)("%s", (_name, create) => {
  test("the peak is what was alive, without garbage, the input or what earlier tasks held", async () => {
    const pool = create({ threads: 1 });
    expectAbout(await peakMibOf(pool, cache, 30), 30);
    expectAbout(await peakMibOf(pool, holdAmidGarbage, { mib: 20 }), 20);
    await pool.run(cache, 0);
    expectAbout(await peakMibOf(pool, holdAmidGarbage, { mib: 8, kind: "arrays", ending: "throw" }), 8);
    expect(await peakMibOf(pool, holdFor, { mib: 0, ms: 20, ballast: Buffer.alloc(20 * MIB) })).toBeLessThan(
      3,
    );
    expect(await peakMibOf(pool, echo, 1)).toBeLessThan(1);
  });

  test("the peak of a task that returns what it holds is never too low, however quickly runs follow", async () => {
    const pool = create({ threads: 1 });
    const sizes = range(5).flatMap(() => [2, 10, 5, 5, 5, 3]);
    const peaks = await Promise.all(sizes.map((mib) => peakMibOf(pool, produce, { mib })));
    expect(sizes.filter((mib, index) => peaks[index] < mib - 1.5)).toEqual([]);
    expect(peaks[1]).toBeLessThan(12);
    expect(
      await pool.run(produce, { mib: 10 }, { maxMemoryBytes: Math.round(2 * peaks[1] * MIB) }),
    ).toHaveLength(10);
  });

  test("a run whose worker dies has its own peak, and one that is stopped has what it held", async () => {
    const pool = create({ threads: 1 });
    await reportOf(pool, holdFor, { mib: 40, ms: 30 });
    expectAbout(await peakMibOf(pool, holdAmidGarbage, { mib: 16, ending: "exit" }), 16);
    expect(await peakMibOf(pool, grow, "buffers", { maxMemoryBytes: "16 MiB" })).toBeGreaterThan(16);
  });

  test("there is no peak without a limit", async () => {
    const pool = create({ threads: 1 });
    await reportOf(pool, echo, 1);
    expect(await reportOf(pool, echo, 1, {})).not.toHaveProperty("peakMemoryBytes");
    expect(await reportOf(pool, holdAmidGarbage, { mib: 0, ending: "exit" }, {})).not.toHaveProperty(
      "peakMemoryBytes",
    );
  });
});

test("an inline pool, which enforces no limit, reports no peak", async () => {
  expect(await reportOf(inlinePool(), echo, 1)).not.toHaveProperty("peakMemoryBytes");
});
