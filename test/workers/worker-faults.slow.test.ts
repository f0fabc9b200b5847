import { getEventListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { arenaPool, cappedPool, OutOfMemoryError, parallelMap, WorkerCrashedError } from "allokit";
import { expect, test, vi } from "vitest";
import { act, actAsync, echo, hog, leaveTimer, nap, scratch, whoAmI } from "../fixtures/tasks.js";
import { range, rejectionOf } from "../helpers.ts";
import { cells, occupy, poolOf, until } from "./pools.ts";

test("of 5,000 runs, five faulty ones reject, all others resolve, and none starts twice", async () => {
  const pool = poolOf({ threads: 2 });
  const starts = cells(5001);
  const faults = { 500: "throw", 1500: "exit", 2500: "loop", 3500: () => {}, 4500: "uncloneable" };
  const outcomes = await Promise.all(
    range(5000).map((index) =>
      pool
        .run(act, { starts, index, how: faults[index] }, index === 2500 ? { timeoutMs: 50 } : undefined)
        .catch((error) => error.name),
    ),
  );
  const names = {
    500: "Error",
    1500: "WorkerCrashedError",
    2500: "TaskTimeoutError",
    3500: "DataCloneError",
    4500: "DataCloneError",
  };
  expect(outcomes).toEqual(range(5000).map((index) => names[index] ?? index));
  expect([...starts.subarray(0, 5000)]).toEqual(range(5000).map((index) => (index === 3500 ? 0 : 1)));
  expect(pool.stats()).toMatchObject({ completed: 4999, restarts: 2, queued: 0, busyThreads: 0 });
});

test.each([0, 250, 499])(
  "499 instant tasks settle while a slow one at place %d still runs",
  async (place) => {
    const pool = poolOf({ threads: 2 });
    const before = range(place).map((index) => pool.run(echo, index));
    const slow = occupy(pool);
    const after = range(499 - place).map((index) => pool.run(echo, place + index));
    expect(await Promise.all([...before, ...after])).toEqual(range(499));
    await slow.release();
  },
);

test("a result does not wait for the task behind it", async () => {
  const pool = poolOf({ threads: 1 });
  const results = Promise.all([pool.run(echo, 1), pool.run(echo, new Date(1))]);
  const slow = occupy(pool);
  expect(await results).toEqual([1, new Date(1)]);
  await slow.release();
});

test("a run leaves a stuck thread even while the other is never idle", async () => {
  const pool = poolOf({ threads: 2 });
  const warmUp = [occupy(pool), occupy(pool)];
  for (const thread of warmUp) await thread.started();
  for (const thread of warmUp) await thread.release();
  const slow = occupy(pool);
  const order = [];
  await Promise.all(range(20_000).map((index) => pool.run(echo, index).then(() => order.push(index))));
  expect(Math.max(...order.map((index, place) => place - index))).toBeLessThan(5000);
  await slow.release();
});

test("gradual heap exhaustion fails that task, and the next one runs", async () => {
  const pool = poolOf({ threads: 1, resourceLimits: { maxOldGenerationSizeMb: 32 } });
  const [error, next] = await Promise.all([rejectionOf(pool.run(hog)), pool.run(echo, 1)]);
  expect(error).toBeInstanceOf(WorkerCrashedError);
  expect([error.cause.code, next]).toEqual(["ERR_WORKER_OUT_OF_MEMORY", 1]);
});

test("an uncaught exception fails the running task, with its cause", async () => {
  const error = await rejectionOf(poolOf().run(act, { starts: cells(1), index: 0, how: "uncaught" }));
  expect([error.code, error.cause.name]).toEqual(["ERR_WORKER_CRASHED", "SyntaxError"]);
});

test("scratch past maxBytes is an OutOfMemoryError at the caller, and the thread lives", async () => {
  const pool = poolOf({ threads: 1 });
  const thread = await pool.run(whoAmI);
  const error = await rejectionOf(pool.run(scratch, [["alloc", 1025]], { maxBytes: "1 KiB" }));
  expect(error).toBeInstanceOf(OutOfMemoryError);
  expect(error).toMatchObject({ limit: 1024, requested: 1025 });
  expect(error.stack.split("\n")[1]).toContain("fixtures/tasks.js");
  expect(await pool.run(whoAmI)).toBe(thread);
});

test.each([
  ["poll", 0],
  ["poll signal", 0],
  ["loop", 1],
  ["never", 1],
])(
  "an aborted task that does %j rejects with the reason, after %d restarts, and writes no more",
  async (how, restarts) => {
    const pool = poolOf({ threads: 1, graceMs: restarts ? 10 : 20_000 });
    const starts = cells(2);
    const controller = new AbortController();
    const rejection = rejectionOf(pool.run(act, { starts, index: 0, how }, { signal: controller.signal }));
    const behind = pool.run(echo, "unharmed");
    await until(() => starts[0] === 1);
    controller.abort("the reason");
    expect(await rejection).toBe("the reason");
    const written = Atomics.load(starts, 1);
    expect([await behind, Atomics.load(starts, 1), pool.stats().restarts]).toEqual([
      "unharmed",
      written,
      restarts,
    ]);
  },
);

test("a run that is aborted while it waits rejects at once and never starts", async () => {
  const pool = poolOf({ threads: 1 });
  const slow = occupy(pool);
  await slow.started();
  const starts = cells(3);
  const controller = new AbortController();
  const runs = range(3).map((index) =>
    pool.run(act, { starts, index }, { signal: index === 1 ? controller.signal : undefined }),
  );
  await sleep(1);
  expect(pool.stats()).toMatchObject({ threads: 1, busyThreads: 1, queued: 3 });
  controller.abort();
  expect((await rejectionOf(runs[1])).name).toBe("AbortError");
  await slow.release();
  expect([await runs[0], await runs[2], [...starts]]).toEqual([0, 2, [1, 0, 1]]);
});

test("time spent waiting does not count toward a timeout", async () => {
  const pool = poolOf({ threads: 1 });
  expect(await Promise.all([pool.run(nap, 400), pool.run(nap, 10, { timeoutMs: 200 })])).toEqual([400, 10]);
});

test("a short timeout behind a long one is still enforced", async () => {
  const pool = poolOf({ threads: 1, graceMs: 0 });
  const first = pool.run(nap, 30, { timeoutMs: 60_000 });
  const error = await rejectionOf(
    pool.run(act, { starts: cells(2), index: 0, how: "loop" }, { timeoutMs: 10 }),
  );
  expect([await first, error.message]).toEqual([30, 'Task "act" ran past its timeout of 10 ms']);
});

test("a task is judged by its own clock while the main thread is busy", async () => {
  const pool = poolOf({ threads: 1 });
  await pool.run(nap, 0);
  const runs = Promise.allSettled([
    pool.run(echo, 1, { timeoutMs: 150 }),
    pool.run(nap, 50, { timeoutMs: 10 }),
  ]);
  await null;
  Atomics.wait(cells(1), 0, 0, 300);
  expect(await runs).toMatchObject([{ value: 1 }, { reason: { code: "ERR_TASK_TIMEOUT" } }]);
});

test("one signal for 10,000 runs leaves no listener and raises no warning", async ({ onTestFinished }) => {
  const warn = vi.fn();
  process.on("warning", warn);
  onTestFinished(() => process.off("warning", warn));
  const pool = poolOf({ threads: 2 });
  const { signal } = new AbortController();
  await Promise.all(range(10_000).map((index) => pool.run(echo, index, { signal })));
  for (const index of range(10_000)) await pool.run(echo, index, { signal });
  const wrapped = () => arenaPool(cappedPool(pool, { concurrency: 1 }));
  await Promise.all(
    range(50).flatMap(() => [
      wrapped().run(echo, 1, { signal }),
      parallelMap(wrapped(), echo, [1, 2], { signal }),
    ]),
  );
  expect(getEventListeners(signal, "abort")).toEqual([]);
  expect(warn).not.toHaveBeenCalled();
});

test("a timer that a task left fires while the pool is idle; if it kills the thread, the pool goes on", async () => {
  const pool = poolOf({ threads: 1, onError() {} });
  const cell = cells(1);
  await pool.run(leaveTimer, { cell });
  await until(() => cell[0] === 1);
  await pool.run(leaveTimer, { crash: true });
  await until(() => pool.stats().restarts === 1);
  expect(await pool.run(echo, 1)).toBe(1);
});

test("runs that keep arriving with shorter timeouts do not postpone the running task's", async () => {
  const pool = poolOf({ threads: 1, graceMs: 0 });
  await pool.run(echo, 0);
  const failed = vi.fn();
  pool.run(act, { starts: cells(2), index: 0, how: "loop" }, { timeoutMs: 300 }).catch(failed);
  let timeoutMs = 299;
  for (; timeoutMs > 100 && failed.mock.calls.length === 0; timeoutMs--) {
    pool.run(echo, 1, { timeoutMs });
    await sleep(10);
  }
  expect(timeoutMs).toBeGreaterThan(200);
});

test("a rejection that a task leaves unhandled never fails the runs behind it", async () => {
  const pool = poolOf({ threads: 1, onError() {} });
  const float = (task) =>
    pool.run(task, { starts: cells(1), index: 0, how: "float" }).catch((error) => error.code);
  const runs = [
    float(act),
    pool.run(nap, 1),
    float(act),
    pool.run(nap, 2),
    float(actAsync),
    pool.run(nap, 3),
  ];
  expect(await Promise.all(runs)).toEqual([0, 1, 0, 2, "ERR_WORKER_CRASHED", 3]);
});

test("output that never drains holds no run for ever", async () => {
  const pool = poolOf({ threads: 1 });
  await pool.run(act, { starts: cells(1), index: 0, how: "cork" });
  expect(await parallelMap(pool, echo, range(100))).toEqual(range(100));
});

test("an input whose getter aborts its own run harms no other", async () => {
  const pool = poolOf({ threads: 1 });
  const controller = new AbortController();
  const input = {
    get value() {
      return controller.abort("own");
    },
  };
  const runs = [
    pool.run(echo, 1),
    rejectionOf(pool.run(echo, input, { signal: controller.signal })),
    pool.run(echo, 3),
  ];
  expect(await Promise.all(runs)).toEqual([1, "own", 3]);
});
