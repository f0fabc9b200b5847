import { existsSync } from "node:fs";
import { join } from "node:path";
import { arenaPool, BudgetExceededError, cappedPool, defineTask, inlinePool, workerPool } from "allokit";
import { redisPool, serveTasks } from "allokit/redis";
import { poolContract, poolContractTasks } from "allokit/testing";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { echo, raise } from "../fixtures/tasks.js";
import { deferred, folderWith, range, rejectionOf } from "../helpers.ts";
import * as fixtures from "./fixtures/tasks.js";
import { describeRedis, eventually, jobKeys, owned, unique } from "./redis.ts";
import { startLog } from "./starts.ts";

const { bytes, count, exitUntil, failAlways, hangOnce, slowly } = fixtures;
const tasks = [...poolContractTasks, ...Object.values(fixtures), echo, raise];

describeRedis("redisPool and serveTasks", (redis) => {
  const threads = workerPool({ threads: 2, graceMs: 5000 });
  beforeAll(async () => {
    const server = await serveTasks({ url: redis.url, queue: "served", tasks, pool: threads });
    return () => server.dispose().then(threads.dispose);
  });

  const open = (options) => redisPool({ url: redis.url, queue: "served", ...options });
  const serve = (options) => owned(serveTasks({ url: redis.url, tasks, pool: threads, ...options }));

  describe("the contract", () => {
    for (const { name, run } of poolContract(open, { sharedMemory: false })) test(name, run);
  });

  test("the timeout of a cap around it reaches the server", async () => {
    const arena = arenaPool(cappedPool(await owned(open()), { timeoutMs: 20 }));
    await expect(arena.run(hangOnce, startLog().log)).rejects.toMatchObject({ code: "ERR_TASK_TIMEOUT" });
  });

  test.each(["subclass", "aggregate", "cycle", "function", undefined, 7])(
    "throwing %s looks as it does from a thread",
    async (what) => {
      const pool = await owned(open());
      const [far, near] = await Promise.all(
        [pool, threads].map((each) => rejectionOf(each.run(raise, what))),
      );
      expect(far).toStrictEqual(near);
      if (near instanceof Error) expect(far.stack.split("\n", 2)).toEqual(near.stack.split("\n", 2));
    },
  );

  test("a task is found by name, and the caller's module is neither sent nor imported", async () => {
    const folder = folderWith({
      "mark.mjs":
        'import { writeFileSync } from "node:fs"; writeFileSync(new URL("loaded", import.meta.url), "");',
    });
    const foreign = (name) => defineTask(join(folder, "mark.mjs"), name, () => "the caller's");
    const pool = await owned(open());
    expect(await pool.run(foreign("echo"), "the server's")).toBe("the server's");
    for (const name of ["unknown", "constructor", join(folder, "mark.mjs")]) {
      const error = await rejectionOf(pool.run(foreign(name)));
      expect(error).toMatchObject({
        code: "ERR_TASK_LOAD",
        message: expect.stringMatching(/no task .*"echo"/),
      });
    }
    expect(existsSync(join(folder, "loaded"))).toBe(false);
  });

  test("shared memory and handles are refused, with nothing transferred", async () => {
    const pool = await owned(open());
    const block = new Uint8Array(4);
    const { port1 } = new MessageChannel();
    onTestFinished(() => port1.close());
    for (const [input, extra, message] of [
      [{ deep: new Int32Array(new SharedArrayBuffer(4)) }, [], /Shared memory cannot cross/],
      [new Blob(["x"]), [], /Blob cannot cross/],
      [block, [port1], /transfer/],
    ]) {
      const error = await rejectionOf(pool.run(echo, input, { transfer: [block.buffer, ...extra] }));
      expect([error.name, error.message]).toEqual(["DataCloneError", expect.stringMatching(message)]);
    }
    expect(block.length).toBe(4);
  });

  test("an input past the limit is refused before it is sent, and stays the caller's", async () => {
    const queue = unique();
    const pool = await owned(open({ queue, name: "small", maxPayloadBytes: 100 }));
    const block = new Uint8Array(100);
    const error = await rejectionOf(pool.run(echo, block, { transfer: [block.buffer] }));
    expect(error).toBeInstanceOf(BudgetExceededError);
    expect(error).toMatchObject({
      budget: "small",
      limit: 100,
      message: expect.stringMatching(/input of task "echo"/),
    });
    await expect(pool.run(echo, "é".repeat(50))).rejects.toMatchObject({ requested: 102 });
    expect(block.length).toBe(100);
    expect(await redis.client.exists(`allokit:${queue}:id`)).toBe(0);
    await serve({ queue });
    expect(await pool.run(echo, "é".repeat(49))).toHaveLength(49);
    await expect(pool.run(bytes, 100)).rejects.toThrow(/result of task "bytes".*maxPayloadBytes of 100 B/);
  });

  test("a long result arrives, and leaves no copy in Redis", async () => {
    const queue = unique();
    await serve({ queue });
    const pool = await open({ queue });
    const block = await pool.run(bytes, 3e6);
    expect(Buffer.alloc(3e6, 1).equals(block)).toBe(true);
    await pool.dispose();
    expect(await jobKeys(redis, queue)).toEqual([]);
    expect(await redis.client.memory("USAGE", `allokit:${queue}:events`)).toBeLessThan(10_000);
  });

  test("an abort reaches the server, and the run settles only once the task has stopped", async () => {
    const { log, started, hasStopped } = startLog();
    const controller = new AbortController();
    const rejection = rejectionOf((await owned(open())).run(hangOnce, log, { signal: controller.signal }));
    await started();
    controller.abort("enough");
    expect(await rejection).toBe("enough");
    expect(hasStopped()).toBe(true);
  });

  test("aborted runs that no server has taken leave the queue", async () => {
    const queue = unique();
    const pool = await owned(open({ queue, concurrency: 3 }));
    const controller = new AbortController();
    const rejections = range(10).map((n) => rejectionOf(pool.run(echo, n, { signal: controller.signal })));
    await eventually(() => redis.client.llen(`allokit:${queue}:wait`)).toBe(3);
    controller.abort("enough");
    expect(await Promise.all(rejections)).toEqual(range(10).map(() => "enough"));
    expect(await jobKeys(redis, queue)).toEqual([]);
  });

  test("an abort at any moment settles its run, and leaves nothing behind", async () => {
    const queue = unique();
    await serve({ queue });
    const pool = await open({ queue, concurrency: 4 });
    const outcomes = await Promise.all(
      range(4).map(async () => {
        const names = [];
        for (const ms of range(12)) {
          const run = pool.run(hangOnce, startLog().log, { signal: AbortSignal.timeout(ms) });
          names.push((await rejectionOf(run)).name);
        }
        return names;
      }),
    );
    expect(new Set(outcomes.flat())).toEqual(new Set(["TimeoutError"]));
    await pool.dispose();
    expect(await jobKeys(redis, queue)).toEqual([]);
  });

  test("a dead thread fails its task, which attempts repeats; a task's own error is final", async () => {
    const [once, thrice] = [await owned(open()), await owned(open({ attempts: 3 }))];
    const [a, b, c, d] = range(4).map(startLog);
    const crashed = { code: "ERR_WORKER_CRASHED" };
    await expect(once.run(exitUntil, { log: a.log, start: 2 })).rejects.toMatchObject(crashed);
    expect(await thrice.run(exitUntil, { log: b.log, start: 3 })).toBe("done");
    await expect(thrice.run(exitUntil, { log: c.log, start: 4 })).rejects.toMatchObject(crashed);
    await expect(thrice.run(failAlways, d.log)).rejects.toThrow("start 1");
    expect([a, b, c, d].map(({ starts }) => starts().length)).toEqual([1, 3, 3, 1]);
  });

  test("a task may run for longer than the lease", async () => {
    const queue = unique();
    await serve({ queue, leaseMs: 1000 });
    const pool = await owned(open({ queue }));
    expect(await pool.run(slowly, { log: startLog().log, id: 1, ms: 2200 })).toBe(1);
  });

  test("a disposed server finishes the task that it has, takes no other, and leaves its pool usable", async () => {
    const queue = unique();
    const [began, mayEnd] = [deferred(), deferred()];
    const held = defineTask(import.meta.url, "held", () => {
      began.resolve();
      return mayEnd.promise;
    });
    const local = inlinePool();
    const first = await serve({ queue, tasks: [held, count], pool: local });
    const pool = await owned(open({ queue }));
    const { log, starts } = startLog();
    const runs = [pool.run(held), pool.run(count, log)];
    await began.promise;
    const disposal = first.dispose();
    mayEnd.resolve("finished");
    await disposal;
    expect([await runs[0], starts(), await local.run(echo, 1)]).toEqual(["finished", [], 1]);
    await serve({ queue });
    expect(await runs[1]).toBe(1);
  });

  test.each([
    { prefetch: undefined, taken: 1 },
    { prefetch: 2, taken: 3 },
    { prefetch: 9, maxQueued: 1, taken: 2 },
  ])(
    "a server of one thread takes $taken with prefetch $prefetch",
    async ({ prefetch, maxQueued, taken }) => {
      const queue = unique();
      const mayEnd = deferred();
      const held = defineTask(import.meta.url, "held", (n) => mayEnd.promise.then(() => n));
      await serve({
        queue,
        tasks: [held],
        pool: cappedPool(inlinePool(), { concurrency: 1, maxQueued }),
        prefetch,
      });
      const pool = await owned(open({ queue }));
      const runs = Promise.all(range(5).map((n) => pool.run(held, n)));
      const lengths = () =>
        Promise.all(["active", "wait"].map((list) => redis.client.llen(`allokit:${queue}:${list}`)));
      await eventually(lengths).toEqual([taken, 5 - taken]);
      mayEnd.resolve();
      expect(await runs).toEqual(range(5));
    },
  );

  test("a disposed pool finishes its runs and takes no more", async () => {
    const pool = await open({ concurrency: 2, name: "far" });
    const runs = Promise.all(range(6).map((n) => pool.run(echo, n)));
    const disposal = pool[Symbol.asyncDispose]();
    await expect(pool.run(echo, 1)).rejects.toMatchObject({
      code: "ERR_DISPOSED",
      message: expect.stringContaining("far"),
    });
    expect(pool.dispose()).toBe(disposal);
    expect(await runs).toEqual(range(6));
    await disposal;
  });
});
