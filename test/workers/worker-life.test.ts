import { AsyncLocalStorage } from "node:async_hooks";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { echo, nap, nested, whoAmI } from "../fixtures/tasks.js";
import { folderWith, range, rejectionOf, script } from "../helpers.ts";
import { occupy, poolOf, until } from "./pools.ts";

const PRELUDE = `
  import { workerPool } from "allokit";
  import * as tasks from "./test/fixtures/tasks.js";
  const pool = workerPool({ threads: 2 });`;

test("threads start on demand, end when idle, and start again", async () => {
  expect(poolOf().concurrency).toBe(availableParallelism());
  const pool = poolOf({ threads: 4, idleMs: 200 });
  expect(pool.stats().threads).toBe(0);
  const first = await pool.run(whoAmI);
  expect([await pool.run(whoAmI), pool.stats().threads]).toEqual([first, 1]);
  await until(() => pool.stats().threads === 0);
  expect(await pool.run(whoAmI)).toBeGreaterThan(first);
  expect(pool.stats()).toMatchObject({ completed: 3, restarts: 0 });
});

test("dispose finishes accepted work, ends the threads and refuses more", async () => {
  const pool = poolOf({ threads: 2, name: "images" });
  const results = [];
  for (const index of range(2000))
    pool.run(index < 3 ? nap : echo, index).then((result) => results.push(result));
  const disposal = pool.dispose();
  expect(await rejectionOf(pool.run(echo, 1))).toMatchObject({
    code: "ERR_DISPOSED",
    message: expect.stringContaining('"images"'),
  });
  await Promise.all([disposal, pool[Symbol.asyncDispose]()]);
  expect([results.length, pool.stats().threads]).toEqual([2000, 0]);
});

test("a thread runs one task at a time, async ones too", async () => {
  const pool = poolOf({ threads: 1 });
  const order = [];
  await Promise.all([30, 0].map(async (ms) => order.push(await pool.run(nap, ms))));
  expect(order).toEqual([30, 0]);
});

test("two tasks run at the same time on two threads", async () => {
  const pool = poolOf({ threads: 2 });
  await Promise.all([occupy(pool).started(), occupy(pool).started()]);
  expect(pool.stats()).toMatchObject({ threads: 2, busyThreads: 2, queued: 0 });
});

test("a script that never disposes its pool exits when its work is done, and not before", async () => {
  const source = `${PRELUDE} pool.run(tasks.nap, 200).then(() => pool.run(tasks.nap, 100)).then(console.log);`;
  expect(await script(source)).toEqual({ code: 0, stdout: "100\n", stderr: "" });
});

test("an idle pool does not even wake the event loop", async () => {
  const { stdout } = await script(`${PRELUDE}
    import { createHook } from "node:async_hooks";
    import { setTimeout as sleep } from "node:timers/promises";
    await Promise.all([pool.run(tasks.nap, 100), pool.run(tasks.nap, 100)]);
    await sleep(200);
    const before = process.cpuUsage();
    let callbacks = 0;
    createHook({ before: () => callbacks++ }).enable();
    await sleep(300);
    console.log(callbacks < 5, process.cpuUsage(before).user < 100_000);`);
  expect(stdout).toBe("true true\n");
});

test("what a task logs appears, even if it throws and the script then exits at once", async () => {
  const { stdout, stderr } = await script(
    `${PRELUDE} await pool.run(tasks.logThenThrow).catch(() => process.exit());`,
  );
  expect([stdout, stderr]).toEqual([
    range(50)
      .map((line) => `line ${line}\n`)
      .join(""),
    "last words\n",
  ]);
});

test("threads inherit Node's flags, even those that a worker could not be given", async () => {
  const flags = ["--expose-gc", "--max-old-space-size=512", "--no-deprecation", "--title=allokit-test"];
  const { stdout } = await script(
    `${PRELUDE} console.log((await pool.run(tasks.execArgv)).includes("--no-deprecation"));`,
    flags,
  );
  expect(stdout).toBe("true\n");
});

test("the caller's AsyncLocalStorage context holds after a run", async () => {
  const pool = poolOf({ threads: 2 });
  const storage = new AsyncLocalStorage();
  const seen = range(20).map((id) =>
    storage.run(id, () => pool.run(echo, id).then(() => storage.getStore())),
  );
  expect(await Promise.all(seen)).toEqual(range(20));
});

test("a loop of awaited runs lets timers fire", async () => {
  const pool = poolOf({ threads: 1 });
  await pool.run(echo, 1);
  const timer = vi.fn();
  setTimeout(timer, 5);
  for (let count = 0; count < 100_000 && timer.mock.calls.length === 0; count++) await pool.run(echo, count);
  expect(timer).toHaveBeenCalled();
});

test("fake timers do not stop a pool", async ({ onTestFinished }) => {
  const pool = poolOf({ threads: 1 });
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  expect((await rejectionOf(pool.run(nap, 10_000, { timeoutMs: 10 }))).code).toBe("ERR_TASK_TIMEOUT");
});

test("a task can have a pool of its own", async () => {
  expect(await poolOf().run(nested, 5)).toBe(5);
});

test("threads that cannot start fail the waiting runs, and are not tried in a loop", async () => {
  const folder = folderWith({
    "preload.cjs": 'if (!require("node:worker_threads").isMainThread) throw new Error("no");',
  });
  const { stdout } = await script(
    `${PRELUDE}
    const runs = Array.from({ length: 2000 }, () => pool.run(tasks.echo, 1).catch((error) => error.message));
    console.log(...new Set(await Promise.all(runs)), pool.stats().threads);`,
    ["--require", join(folder, "preload.cjs")],
  );
  expect(stdout).toBe("A thread died as it started: no 0\n");
});
