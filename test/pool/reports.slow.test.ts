import { AsyncLocalStorage } from "node:async_hooks";
import { once } from "node:events";
import { arenaPool, cappedPool, defineTask, inlinePool, parallelMap, runStream, trackingPool } from "allokit";
import { describe, expect, test, vi } from "vitest";
import { reusesBlock } from "../fixtures/generators.js";
import { end } from "../fixtures/life.js";
import { echo, nap, raise, scratch } from "../fixtures/tasks.js";
import { range, rejectionOf } from "../helpers.ts";
import { ALL_POOLS, BOTH_POOLS, cells } from "../workers/pools.ts";

const NONE = { peakBytes: 0, totalBytes: 0, allocations: 0 };

/** The reports that had come by the time that the run settled. */
async function reportsOf(pool, task, input, options) {
  const reports = [];
  const copy = () => [...reports];
  return await pool
    .run(task, input, { ...options, onReport: (report) => reports.push(report) })
    .then(copy, copy);
}

describe.each(ALL_POOLS)("%s", (_name, create) => {
  test("a run is reported once, before it settles, whether it returns, throws or times out", async () => {
    const pool = create({ threads: 1, graceMs: 20_000 });
    const steps = [["alloc", 4096], ["free"], ["alloc", 4096]];
    const times = { queuedMs: expect.any(Number), runMs: expect.any(Number) };
    const used = { peakBytes: 4096, totalBytes: 8192, allocations: 2 };
    for (const _ of ["cold", "warm"]) {
      expect(await reportsOf(pool, scratch, steps, { maxBytes: 4096 })).toStrictEqual([
        { task: "scratch", failed: false, ...times, scratch: used },
      ]);
    }
    expect(await reportsOf(pool, raise, "no")).toEqual([
      { task: "raise", failed: true, ...times, scratch: NONE },
    ]);
    const [late] = await reportsOf(pool, nap, 20_000, { timeoutMs: 300 });
    expect([late.failed, late.scratch, late.runMs > 290]).toEqual([true, NONE, true]);
  });

  test("a run that never starts is not reported", async () => {
    const pool = create({ threads: 1 });
    const controller = new AbortController();
    const runs = [
      reportsOf(pool, nap, 20_000, { signal: controller.signal }),
      reportsOf(pool, echo, () => {}),
      reportsOf(pool, echo, 1, { signal: controller.signal }),
    ];
    controller.abort();
    expect((await Promise.all(runs)).slice(1)).toEqual([[], []]);
  });

  test("queuedMs counts the wait in a cap and in the pool, and runMs does not", async () => {
    const base = create({ threads: 1 });
    for (const pool of [base, arenaPool(cappedPool(trackingPool(base), { concurrency: 1 }))]) {
      const startMs = performance.now();
      const [[first], [second]] = await Promise.all([reportsOf(pool, nap, 100), reportsOf(pool, echo, 1)]);
      expect(first.runMs).toBeGreaterThan(95);
      expect(second.queuedMs).toBeGreaterThan(90);
      expect(second.queuedMs + second.runMs).toBeLessThan(performance.now() - startMs);
    }
  });

  test("parallelMap, runStream and a tracking pool report every run, in the caller's context", async () => {
    const [heard, own, storage] = [[], [], new AsyncLocalStorage()];
    const pool = trackingPool(create({ threads: 2 }), { onReport: ({ task }) => heard.push(task) });
    const onReport = (report) => own.push([storage.getStore(), report.scratch.peakBytes]);
    const inputs = range(1500).map((index) => [["alloc", index]]);
    await storage.run("map", () => parallelMap(pool, scratch, inputs, { onReport }));
    expect(own.splice(0).sort((a, b) => a[1] - b[1])).toEqual(range(1500).map((index) => ["map", index]));
    await storage.run("stream", async () => {
      for await (const _ of runStream(pool, reusesBlock, 77, { onReport }))
        expect(own.length).toBeLessThan(2);
    });
    await pool.run(echo, 1);
    expect([own, heard.length, heard.slice(-2)]).toEqual([[["stream", 77]], 1502, ["reusesBlock", "echo"]]);
  });
});

describe.each(BOTH_POOLS)("%s", (_name, create) => {
  test("a run whose worker dies is reported without scratch, and one that cannot load is not", async () => {
    const pool = create({ threads: 1 });
    const [, [report, ...more]] = await Promise.all([pool.run(nap, 100), reportsOf(pool, end, "exit")]);
    expect([Object.keys(report), report.failed, more]).toEqual([
      ["task", "failed", "queuedMs", "runMs"],
      true,
      [],
    ]);
    expect(report.queuedMs).toBeGreaterThan(90);
    expect(
      await reportsOf(
        pool,
        defineTask("missing.js", "work", () => {}),
      ),
    ).toEqual([]);
  });

  test("the times are the task's own, even while its caller is busy", async () => {
    const pool = create({ threads: 1 });
    await pool.ready([echo]);
    const run = reportsOf(pool, echo, 1);
    Atomics.wait(cells(1), 0, 0, 700);
    const [{ queuedMs, runMs }] = await run;
    expect(queuedMs + runMs).toBeLessThan(650);
  });

  test("runOnEach reports each worker's run", async () => {
    const onReport = vi.fn();
    const pool = create({ threads: 2, minThreads: 2 });
    await pool.ready();
    await pool.runOnEach(echo, 1, { onReport });
    expect(onReport).toHaveBeenCalledTimes(2);
  });
});

test.each([
  ["throws", () => JSON.parse("{")],
  ["rejects", async () => JSON.parse("{")],
])("an onReport that %s is a warning, and changes nothing else", async (_how, onReport) => {
  const heard = vi.fn();
  const warning = once(process, "warning");
  expect(await trackingPool(inlinePool(), { onReport }).run(echo, 1, { onReport: heard })).toBe(1);
  expect((await warning)[0]).toMatchObject({
    message: expect.stringContaining("onReport failed"),
    cause: { name: "SyntaxError" },
  });
  expect(await rejectionOf(inlinePool().run(raise, "mine", { onReport }))).toBe("mine");
  expect(heard).toHaveBeenCalledOnce();
});

test("an onReport that is no function is refused", async () => {
  await expect(inlinePool().run(echo, 1, { onReport: 1 })).rejects.toThrow(/onReport must be a function/);
  expect(() => trackingPool(inlinePool(), { onReport: 1 })).toThrow(/onReport must be a function/);
});
