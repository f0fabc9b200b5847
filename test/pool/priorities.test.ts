import { rmSync } from "node:fs";
import { arenaPool, cappedPool, inlinePool, parallelMap, trackingPool } from "allokit";
import { describe, expect, test } from "vitest";
import { block, note, read } from "../fixtures/life.js";
import { echo } from "../fixtures/tasks.js";
import { nextTurn, range, rejectionOf } from "../helpers.ts";
import { BOTH_POOLS, freshPath, until } from "../workers/pools.ts";

/** Occupies one worker, and resolves to the way to release it. */
async function occupy(pool) {
  const gate = freshPath();
  const run = pool.run(block, gate);
  await until(() => read(gate));
  return () => {
    rmSync(gate);
    return run;
  };
}

/**
 * Hands each worker one more run of no priority. The function that it resolves to aborts those runs, and so waits
 * until the workers have given back what they were asked for: a process takes a moment to answer.
 */
async function markWorkers(pool) {
  const controller = new AbortController();
  const runs = range(pool.concurrency).map(() =>
    rejectionOf(pool.run(echo, 0, { signal: controller.signal })),
  );
  await nextTurn();
  return async () => {
    await nextTurn();
    controller.abort();
    await Promise.all(runs);
  };
}

function recorder(pool) {
  const log = freshPath();
  const runs = [];
  return {
    add: (text, priority, method = "run") => runs.push(pool[method](note, { log, text }, { priority })),
    order: () => Promise.all(runs).then(() => read(log).trim().split(" ")),
  };
}

describe.each(BOTH_POOLS)("%s", (_name, create) => {
  test("a higher priority overtakes runs that the worker was already handed, and equal ones keep their order", async () => {
    const pool = create({ threads: 1 });
    await pool.ready([note, echo]);
    const release = await occupy(pool);
    const { add, order } = recorder(pool);
    const priorities = range(700).map((index) => [0, -1, 0, 0.5, 0, 0, 2][index % 7]);
    for (const index of range(300)) add(index, 0);
    const recalled = await markWorkers(pool);
    for (const index of range(700).slice(300)) add(index, priorities[index]);
    await recalled();
    await release();
    const priorityOf = (index) => (index < 300 ? 0 : priorities[index]);
    expect((await order()).map(Number)).toEqual(range(700).sort((a, b) => priorityOf(b) - priorityOf(a)));
  });

  test.each([0, 1])(
    "an urgent run gets whichever worker is free first (%d), and the rest keep their order",
    async (first) => {
      const pool = create({ threads: 2, minThreads: 2 });
      await pool.ready([note, echo, block]);
      const releases = [await occupy(pool), await occupy(pool)];
      const { add, order } = recorder(pool);
      for (const index of range(40)) add(index, 0);
      const recalled = await markWorkers(pool);
      add("urgent", 1);
      await recalled();
      await releases[first]();
      const [urgent, ...rest] = await order();
      await releases[1 - first]();
      // The free worker was handed every other run, and takes the others back from the busy one later.
      expect([urgent, Number(rest[0]) < 2, Number(rest[1]) < 4]).toEqual(["urgent", true, true]);
      expect(rest.slice(0, 19).map(Number)).toEqual(
        rest
          .slice(0, 19)
          .map(Number)
          .sort((a, b) => a - b),
      );
    },
  );

  test("runOnEach takes its turn by priority too", async () => {
    const pool = create({ threads: 1 });
    await pool.ready([note, echo]);
    const release = await occupy(pool);
    const { add, order } = recorder(pool);
    add("plain", 0);
    const recalled = await markWorkers(pool);
    add("lowEach", -1, "runOnEach");
    add("highEach", 1, "runOnEach");
    add("highest", 2);
    await recalled();
    await release();
    expect(await order()).toEqual(["highest", "highEach", "plain", "lowEach"]);
  });
});

test.each([
  ["an inline pool", (pool) => pool],
  [
    "a cap, through the other wrappers",
    (pool) => arenaPool(trackingPool(cappedPool(pool, { concurrency: 1 }))),
  ],
])("runs wait by priority in %s, and disposal still comes last", async (_name, wrap) => {
  const base = inlinePool();
  const pool = wrap(base);
  const order = [];
  const runs = [0, -1, 0, 3, 1].map((priority, index) =>
    pool.run(echo, index, { priority }).then((n) => order.push(n)),
  );
  const mapped = parallelMap(pool, echo, [5, 6], { priority: 2, onReport: () => order.push("mapped") });
  if (pool === base) await base.dispose();
  else await Promise.all([...runs, mapped]);
  expect(order).toEqual([0, 3, "mapped", "mapped", 4, 2, 1]);
});

test.each([Number.NaN, Infinity, "1", null])("a priority of %j is refused", async (priority) => {
  await expect(inlinePool().run(echo, 1, { priority })).rejects.toThrow(/run: priority must be/);
  await expect(parallelMap(inlinePool(), echo, [], { priority })).rejects.toThrow(
    /parallelMap: priority must be/,
  );
});
