import { execFileSync } from "node:child_process";
import { describe, expect, test } from "vitest";
import { churn, grow, holdFor, idleLoop, litter } from "../fixtures/hogs.js";
import { identity } from "../fixtures/life.js";
import { range, rejectionOf, script } from "../helpers.ts";
import { LIMIT, testAccounting, testGrowth } from "./memory.ts";
import { BOTH_POOLS, cells, poolOf, processesOf } from "./pools.ts";

describe("in a process", () => {
  testAccounting(processesOf);
  testGrowth(processesOf, ["one array", "one JSON.parse"]);
});

describe.each(BOTH_POOLS)("%s", (name, create) => {
  test("a task that holds 24 MiB is never stopped, however much garbage it makes", {
    timeout: 120_000,
  }, async () => {
    const pool = create({ threads: 1 });
    for (const garbageMib of [2048, ...range(12).map(() => 100)])
      await pool.run(churn, { heldMib: 24, garbageMib }, LIMIT);
    expect(pool.stats()).toMatchObject({ completed: 13, restarts: 0 });
  });

  test("a timeout ends a task even as it is being measured", async () => {
    const pool = create({ threads: 2, graceMs: 0 });
    const runs = range(name === "workerPool" ? 40 : 4).map((index) =>
      rejectionOf(pool.run(idleLoop, 0, { ...LIMIT, timeoutMs: 2 + (index % 5) })),
    );
    expect(new Set((await Promise.all(runs)).map(({ code }) => code))).toEqual(new Set(["ERR_TASK_TIMEOUT"]));
  });
});

test("a loop that makes and drops buffers is not stopped, run after run", { timeout: 120_000 }, async () => {
  const pool = poolOf({ threads: 1 });
  for (const _ of range(40))
    await pool.run(litter, { kind: "buffers", mib: 150 }, { maxMemoryBytes: "32 MiB" });
  expect(pool.stats()).toMatchObject({ completed: 40, restarts: 0 });
});

test("a hog is stopped although it only fills memory that the last task's garbage left", {
  timeout: 120_000,
}, async () => {
  const pool = poolOf({ threads: 1 });
  // A busy machine can keep the watcher away for as long as one such run takes, so this waits for a streak.
  for (let streak = 0, tries = 1; streak < 6; tries++) {
    expect(tries).toBeLessThan(100);
    await pool.run(holdFor, { mib: 200, ms: 0 });
    streak = await pool.run(holdFor, { mib: 180, ms: 0 }, LIMIT).then(
      () => 0,
      () => streak + 1,
    );
  }
});

test.each(["buffers", "one buffer", "one array", "one JSON.parse", "shared memory"])(
  "a process that takes %s is stopped while the caller is busy",
  async (way) => {
    const pool = processesOf({ threads: 1 });
    await pool.ready([grow, identity]);
    const pid = Number.parseInt(await pool.run(identity), 10);
    const run = rejectionOf(pool.run(grow, way, LIMIT));
    const isDead = () =>
      execFileSync("ps", ["-o", "stat=", "-p", String(pid)], { encoding: "utf8" }).includes("Z");
    for (let left = 1000; left > 0 && !isDead(); left--) Atomics.wait(cells(1), 0, 0, 10);
    expect([isDead(), (await run).code]).toEqual([true, "ERR_OUT_OF_MEMORY"]);
  },
);

test("a child that ends itself while it is watched prints nothing of a debugger", async () => {
  const { stdout, stderr } = await script(`
    import { processPool } from "allokit";
    import { growThenEnd } from "./test/fixtures/hogs.js";
    const pool = processPool({ processes: 2 });
    const ends = ["exit", "kill", "exit", "kill", "exit", "kill"].map((how) =>
      pool.run(growThenEnd, how, { maxMemoryBytes: "16 MiB" }).catch((error) => error.code));
    console.log(...new Set(await Promise.all(ends)));`);
  expect([stdout, stderr]).toEqual(["ERR_WORKER_CRASHED\n", ""]);
});

test("threads that end while a watch begins do not crash the program", async () => {
  const { code, stdout } = await script(`
    import { workerPool } from "allokit";
    import { holdFor } from "./test/fixtures/hogs.js";
    const pool = workerPool({ threads: 4, recycleAfter: 1 });
    const run = () => pool.run(holdFor, { mib: 1, ms: 20 }, { maxMemoryBytes: "8 MiB" });
    console.log((await Promise.all(Array.from({ length: 24 }, run))).length);`);
  expect([code, stdout]).toEqual([0, "24\n"]);
});
