import {
  arenaPool,
  cappedAllocator,
  cappedPool,
  heapAllocator,
  inlinePool,
  processPool,
  runStream,
  workerPool,
} from "allokit";
import { budgetBench } from "allokit/bench";
import { checkAllFailures, failingPool, measure, testingPool } from "allokit/testing";
import "allokit/vitest";
import { afterAll, describe, expect, test } from "vitest";
import { scratch } from "../fixtures/tasks.js";
import { countWords, lines } from "../fixtures/word-count.js";
import { deferred, rejectionOf } from "../helpers.ts";

const TEXT = "to be or not to be ";
const MiB = 2 ** 20;
const pools = { threads: workerPool({ threads: 2 }), processes: processPool({ processes: 1 }) };
afterAll(() => Promise.all(Object.values(pools).map((pool) => pool.dispose())));

const counting = (bug) => (resources) => countWords(resources, TEXT, bug);
const usageOf = async (fn, pool) => (await measure(fn, { pool })).usage;

describe.each([["the default pool", undefined], ...Object.entries(pools)])("on %s", (_name, pool) => {
  test("a task's memory adds to the totals, and its peak goes on top of the caller's", async () => {
    const { result, usage } = await measure(counting(), { pool });
    expect([result, usage]).toMatchObject([
      6,
      { peakBytes: 19 + 1024, totalBytes: 19 + 2048, allocations: 3 },
    ]);
  });

  test("a task that takes 200 MiB fails its budget", async () => {
    expect((await usageOf(counting("takes 200 MiB"), pool)).peakBytes).toBe(200 * MiB + 1024 + 19);
    await expect(counting("takes 20 MiB")).not.toStayWithin({ peakBytes: "1 MiB" }, { pool });
    await expect(counting("never frees")).toStayWithin({ peakBytes: "2 KiB", leakedBytes: 0 }, { pool });
  });

  test("a benchmark counts it too", async () => {
    const bench = budgetBench({ time: 0, iterations: 1 });
    const { rows } = await bench.add("count", counting(), { pool, budget: { peakBytes: 19 } }).run();
    expect(rows[0].over).toEqual([{ line: "peakBytes", limit: 19, used: 19 + 1024 }]);
  });

  test("a task that fails is counted up to its failure", async () => {
    const steps = [
      ["alloc", 10],
      ["alloc", 100],
    ];
    const usage = await usageOf(
      (resources) => rejectionOf(resources.pool.run(scratch, steps, { maxBytes: 50 })),
      pool,
    );
    expect(usage).toMatchObject({ peakBytes: 10, allocations: 1 });
  });

  test("a generator's memory and values are counted, and it can be swept", async () => {
    const work = ({ pool, channel }) => pool.run(lines, {}, { channel, priority: 1 });
    expect(await usageOf(work, pool)).toMatchObject({ peakBytes: 8, totalBytes: 24, tasks: 1, messages: 3 });
    await checkAllFailures(work, { pool });
    await checkAllFailures(
      async (swept) => {
        for await (const line of runStream(swept.pool, lines, {})) await swept.channel(line);
      },
      { pool },
    );
  });

  test("a run that is never awaited fails toStayWithin, at its line", async () => {
    const error = await rejectionOf(
      expect(counting("forgets an await")).toStayWithin({ tasks: 5 }, { pool }),
    );
    expect(error.message).toMatch(
      /1 run has not settled.*"countChunk", started at countWords .*word-count.js/s,
    );
  });
});

test("only what the caller holds as the run settles lies under the task's peak", async () => {
  const usage = await usageOf(async ({ allocator, pool }) => {
    allocator.free(allocator.alloc(Uint8Array, 60));
    const run = pool.run(scratch, [["alloc", 50]]);
    const held = allocator.alloc(Uint8Array, 20);
    await run;
    allocator.free(held);
  });
  expect(usage).toMatchObject({ peakBytes: 70, totalBytes: 130, allocations: 3 });
});

test("task memory is counted through every wrapper, and not taken from the caller's parent", async () => {
  const pool = failingPool(testingPool(arenaPool(cappedPool(inlinePool(), { concurrency: 1 }))), {
    failAt: 9,
  });
  const allocator = cappedAllocator(heapAllocator(), { maxBytes: 19 });
  const inner = (resources) => measure(counting(), resources);
  const { result, usage } = await measure(inner, { allocator, pool });
  expect([result.usage.peakBytes, usage.peakBytes]).toEqual([1043, 1043]);
});

test("the function's own onReport is still called", async () => {
  const reports = [];
  const onReport = (report) => reports.push(report.scratch.peakBytes);
  const usage = await usageOf(({ pool }) => pool.run(scratch, [["alloc", 50]], { onReport }));
  expect([reports, usage.peakBytes]).toEqual([[50], 50]);
});

test("a pool that a user wrote gets its options untouched, even under our wrappers", async () => {
  const seen = [];
  const inline = inlinePool();
  const own = {
    concurrency: 1,
    run: (task, input, options) => seen.push(options) && inline.run(task, input, options),
  };
  const options = { timeoutMs: 20_000 };
  for (const parent of [own, failingPool(own, { failAt: 9 }), testingPool(own)]) {
    const work = ({ pool }) =>
      Promise.all([options, undefined].map((given) => pool.run(scratch, [["alloc", 5]], given)));
    expect((await usageOf(work, parent)).peakBytes).toBe(0);
    expect(seen.splice(0).map((given) => given === options || given)).toEqual([true, undefined]);
  }
});

test("toStayWithin fails a send that is left in flight, and not one that ends at once", async () => {
  const { promise, resolve } = deferred();
  const send = ({ channel }) => void channel("hello");
  await expect(send).toStayWithin({ messages: 1 });
  const error = await rejectionOf(expect(send).toStayWithin({ messages: 1 }, { channel: () => promise }));
  expect(error.message).toMatch(/1 send has not settled/);
  resolve();
});
