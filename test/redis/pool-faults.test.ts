import { inlinePool } from "allokit";
import { redisPool, serveTasks } from "allokit/redis";
import { expect, onTestFinished, test } from "vitest";
import { echo } from "../fixtures/tasks.js";
import { range, rejectionOf } from "../helpers.ts";
import { count, hangOnce } from "./fixtures/tasks.js";
import { proxyTo } from "./proxy.ts";
import { describeRedis, eventually, jobKeys, owned, ownRedis, program, unique } from "./redis.ts";
import { startLog } from "./starts.ts";

const LEASE_MS = 1000;

describeRedis("redisPool when things fail", (redis) => {
  const open = (options) => owned(redisPool({ url: redis.url, ...options }));
  const serveHere = (options) =>
    owned(serveTasks({ url: redis.url, tasks: [echo, count, hangOnce], pool: inlinePool(), ...options }));
  const serveThere = (queue) => program("server", { url: redis.url, queue, leaseMs: LEASE_MS });
  const finished = (queue) => eventually(() => redis.client.zcard(`allokit:${queue}:completed`));

  test("the task of a killed server rejects in time, with no other server to notice", async () => {
    const queue = unique();
    const { log, started } = startLog();
    const server = await serveThere(queue);
    const rejection = rejectionOf((await open({ queue })).run(hangOnce, log));
    await started();
    await server.kill();
    const killedAtMs = performance.now();
    expect(await rejection).toMatchObject({
      code: "ERR_WORKER_CRASHED",
      message: expect.stringMatching(/hangOnce/),
    });
    // The stated second, and one more for a busy machine.
    expect(performance.now() - killedAtMs).toBeLessThan(LEASE_MS + 2000);
    await eventually(() => jobKeys(redis, queue)).toEqual([]);
  });

  test("another server does not repeat that task, even while the pool is not looking", async () => {
    const queue = unique();
    const { log, started, starts } = startLog();
    const [server, proxy] = [await serveThere(queue), await proxyTo(redis)];
    const rejection = rejectionOf((await open({ queue, url: proxy.url })).run(hangOnce, log));
    await started();
    proxy.isRefusing = true;
    proxy.cut();
    await server.kill();
    await serveHere({ queue, leaseMs: LEASE_MS });
    await finished(queue).toBe(1);
    proxy.isRefusing = false;
    expect(await rejection).toMatchObject({ code: "ERR_WORKER_CRASHED" });
    expect(starts()).toHaveLength(1);
  });

  test("with attempts, another server does", async () => {
    const queue = unique();
    const { log, started } = startLog();
    const server = await serveThere(queue);
    const run = (await open({ queue, attempts: 2 })).run(hangOnce, log);
    await started();
    await server.kill();
    await serveHere({ queue, leaseMs: LEASE_MS });
    expect(await run).toBe(process.pid);
  });

  test("a server that wakes to find its lease gone stops the task, and serves on", async () => {
    const queue = unique();
    const { log, started, hasStopped } = startLog();
    const [server, pool] = [await serveThere(queue), await open({ queue })];
    const rejection = rejectionOf(pool.run(hangOnce, log));
    await started();
    server.signal("SIGSTOP");
    expect(await rejection).toMatchObject({ code: "ERR_WORKER_CRASHED" });
    server.signal("SIGCONT");
    expect(await pool.run(count, log)).toBe(2);
    expect(hasStopped()).toBe(true);
    expect(server.heard.join()).toMatch(/lock/);
  });

  test("a job that finishes before Redis's reply to its adding is lost runs once", async () => {
    const queue = unique();
    const { log, starts } = startLog();
    await serveHere({ queue });
    const proxy = await proxyTo(redis);
    const pool = await open({ queue, url: proxy.url });
    proxy.mute = /starts/;
    expect(await pool.run(count, log)).toBe(1);
    proxy.mute = undefined;
    proxy.cut();
    // It is queued behind any second copy.
    await pool.run(echo, 1);
    await pool.dispose();
    // The counter has each add that Redis saw.
    expect(await redis.client.get(`allokit:${queue}:id`)).toBe("3");
    expect([starts().length, await jobKeys(redis, queue)]).toEqual([1, []]);
  });

  test("an abort that the server was not connected to hear still reaches it", async () => {
    const queue = unique();
    const { log, started, hasStopped } = startLog();
    const proxy = await proxyTo(redis);
    await serveHere({ queue, url: proxy.url, onError() {} });
    const controller = new AbortController();
    const rejection = rejectionOf((await open({ queue })).run(hangOnce, log, { signal: controller.signal }));
    await started();
    proxy.cut();
    controller.abort("enough");
    expect([await rejection, hasStopped()]).toEqual(["enough", true]);
  });

  test("20,000 runs settle, with no warning, when their events overflow the stream unread", {
    timeout: 90_000,
  }, async () => {
    const warnings = [];
    const onWarning = (warning) => warnings.push(warning);
    process.on("warning", onWarning);
    onTestFinished(() => void process.off("warning", onWarning));
    const queue = unique();
    const proxy = await proxyTo(redis);
    const pool = await open({ queue, url: proxy.url, concurrency: 20_000, outageMs: Infinity });
    const { signal } = new AbortController();
    const runs = Promise.all(range(20_000).map((n) => pool.run(echo, n, { signal })));
    await eventually(() => redis.client.llen(`allokit:${queue}:wait`)).toBe(20_000);
    proxy.isRefusing = true;
    proxy.cut();
    await serveHere({ queue, pool: { concurrency: 100, run: async (task, input) => task.fn(input) } });
    await expect
      .poll(() => redis.client.zcard(`allokit:${queue}:completed`), { timeout: 60_000 })
      .toBe(20_000);
    expect(await redis.client.xlen(`allokit:${queue}:events`)).toBeLessThan(11_000);
    proxy.isRefusing = false;
    expect(await runs).toEqual(range(20_000));
    await pool.dispose();
    expect([warnings, await jobKeys(redis, queue)]).toEqual([[], []]);
  });

  test("a long outage fails every run; afterwards their jobs are withdrawn and the pool works", async () => {
    const queue = unique();
    const proxy = await proxyTo(redis);
    const pool = await open({ queue, url: proxy.url, concurrency: 2, outageMs: 200 });
    const rejections = range(50).map((n) => rejectionOf(pool.run(echo, n)));
    await eventually(() => redis.client.llen(`allokit:${queue}:wait`)).toBe(2);
    proxy.isRefusing = true;
    proxy.cut();
    for (const error of await Promise.all(rejections)) {
      expect(error).toMatchObject({
        code: "ERR_DELIVERY_FAILED",
        message: expect.stringMatching(/out of reach for 200 ms/),
      });
    }
    proxy.isRefusing = false;
    await eventually(() => jobKeys(redis, queue)).toEqual([]);
    await serveHere({ queue });
    expect(await pool.run(echo, 1)).toBe(1);
  });

  test("a run whose job Redis has lost, or has no memory for, rejects and says so", async () => {
    const own = await ownRedis();
    const pool = await open({ url: own.url, queue: "q" });
    const rejection = rejectionOf(pool.run(echo, 1));
    await eventually(() => own.client.llen("allokit:q:wait")).toBe(1);
    await own.client.flushall();
    expect(await rejection).toMatchObject({
      code: "ERR_DELIVERY_FAILED",
      message: expect.stringMatching(/is gone/),
    });
    await own.client.config("SET", "maxmemory", 1);
    await expect(pool.run(echo, 1)).rejects.toThrow(/refused a command: OOM/);
  });
});
