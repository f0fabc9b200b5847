// Long queues behind a slow task. Work that grows with the square of their length would time these tests out.
import { rmSync } from "node:fs";
import { defineTask } from "allokit";
import { describe, expect, test } from "vitest";
import { block, identity, read } from "../fixtures/life.js";
import { echo } from "../fixtures/tasks.js";
import { nextTurn, range, rejectionOf } from "../helpers.ts";
import { BOTH_POOLS, freshPath, poolOf, until } from "./pools.ts";

async function blocked(pool) {
  const gate = freshPath();
  await pool.ready([echo]);
  const run = pool.run(block, gate);
  await until(() => read(gate));
  return () => {
    rmSync(gate);
    return run;
  };
}

describe.each(BOTH_POOLS)("%s", (_name, create) => {
  test("after many cancellations, a task that is new to the worker still runs", async () => {
    const pool = create({ threads: 1 });
    const release = await blocked(pool);
    const controllers = range(600).map(() => new AbortController());
    const runs = controllers.map(({ signal }, index) =>
      pool.run(echo, index, { signal }).catch(() => "aborted"),
    );
    // Each abort has all the runs behind it sent again, until a process may be sent no more.
    for (const index of range(20)) {
      await nextTurn();
      controllers[index].abort();
      await runs[index];
    }
    const newcomer = pool.run(identity, 0, { priority: 1 });
    await nextTurn();
    const worker = await release();
    expect(await Promise.all(runs)).toEqual(range(600).map((index) => (index < 20 ? "aborted" : index)));
    expect([await newcomer, await pool.run(identity)]).toEqual([worker, worker]);
  });
});

test("runs that each outrank the last, one in each turn, finish newest first", async () => {
  const pool = poolOf({ threads: 1 });
  const release = await blocked(pool);
  const [runs, order] = [[], []];
  for (const index of range(20_000)) {
    runs.push(pool.run(echo, index, { priority: index }).then((done) => order.push(done)));
    await nextTurn();
  }
  await Promise.all([release(), ...runs]);
  expect(order).toEqual(range(20_000).reverse());
});

test("failed loads reject their own runs, and none of a long queue behind them", async () => {
  const pool = poolOf({ threads: 1 });
  const missing = defineTask(import.meta.resolve("../fixtures/tasks.js"), "missing", () => {});
  const failures = range(300).map(() =>
    rejectionOf(pool.run(missing, 0, { transfer: [new ArrayBuffer(1)] })),
  );
  const runs = range(20_000).map((index) => pool.run(echo, index));
  expect(new Set((await Promise.all(failures)).map(({ code }) => code))).toEqual(new Set(["ERR_TASK_LOAD"]));
  expect(await Promise.all(runs)).toEqual(range(20_000));
});
