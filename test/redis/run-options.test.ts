// onReport, priority and channel, on a pool whose tasks run elsewhere.
import { setTimeout as sleep } from "node:timers/promises";
import {
  cappedPool,
  defineTask,
  inlinePool,
  parallelMap,
  runStream,
  trackingPool,
  workerPool,
} from "allokit";
import { redisPool, serveTasks } from "allokit/redis";
import { expect, onTestFinished, test, vi } from "vitest";
import { echo } from "../fixtures/tasks.js";
import { range, rejectionOf } from "../helpers.ts";
import { failAlways, hangOnce, hiddenRows, rows, slowly } from "./fixtures/tasks.js";
import { proxyTo } from "./proxy.ts";
import { describeRedis, eventually, jobKeys, owned, program, unique } from "./redis.ts";
import { startLog } from "./starts.ts";

describeRedis("the options of a run", (redis) => {
  const tasks = [echo, failAlways, hangOnce, hiddenRows, rows, slowly];

  async function setUp(options) {
    const queue = unique();
    const pool = await owned(redisPool({ url: redis.url, queue, ...options }));
    const serve = (local = inlinePool()) => owned(serveTasks({ url: redis.url, queue, tasks, pool: local }));
    const reports = [];
    const isQueued = () => eventually(() => redis.client.llen(`allokit:${queue}:wait`)).toBe(1);
    return { queue, pool, serve, isQueued, reports, onReport: (report) => reports.push(report) };
  }

  const reportOf = (task, failed) => ({
    task,
    failed,
    queuedMs: expect.any(Number),
    runMs: expect.any(Number),
  });

  test("a report comes before its run settles, tells waiting from running, and has no memory figures", async () => {
    const { pool, serve, isQueued, reports, onReport } = await setUp();
    const sinceMs = performance.now();
    const options = { onReport, maxBytes: 64, maxMemoryBytes: "64 MiB" };
    const run = pool.run(slowly, { log: startLog().log, id: 1, ms: 100 }, options);
    await isQueued();
    await sleep(200);
    await serve(await owned(workerPool({ threads: 1 })));
    expect(await run.then(() => [...reports])).toStrictEqual([reportOf("slowly", false)]);
    const [{ queuedMs, runMs }] = reports;
    expect(queuedMs).toBeGreaterThan(195);
    expect(runMs).toBeGreaterThan(95);
    expect(queuedMs + runMs).toBeLessThanOrEqual(performance.now() - sinceMs);
  });

  test("a run that throws, or is aborted while it runs, is reported as failed", async () => {
    const { queue, pool, serve, reports, onReport } = await setUp();
    await serve();
    await rejectionOf(pool.run(failAlways, startLog().log, { onReport }));
    const [{ log, started }, controller] = [startLog(), new AbortController()];
    const aborted = rejectionOf(pool.run(hangOnce, log, { onReport, signal: controller.signal }));
    await started();
    controller.abort("enough");
    expect(await aborted).toBe("enough");
    expect(reports).toEqual([reportOf("failAlways", true), reportOf("hangOnce", true)]);
    await eventually(() => jobKeys(redis, queue)).toEqual([]);
  });

  test("so is a run whose server is killed", async () => {
    const { queue, pool, reports, onReport } = await setUp();
    const server = await program("server", { url: redis.url, queue, leaseMs: 1000 });
    const { log, started } = startLog();
    const crashed = rejectionOf(pool.run(hangOnce, log, { onReport }));
    await started();
    await server.kill();
    expect([(await crashed).code, reports]).toEqual(["ERR_WORKER_CRASHED", [reportOf("hangOnce", true)]]);
  });

  test("a run that never started has no report", async () => {
    const { pool, serve, isQueued, reports, onReport } = await setUp({ concurrency: 1 });
    const controller = new AbortController();
    const waiting = range(2).map((n) =>
      rejectionOf(pool.run(echo, n, { onReport, signal: controller.signal })),
    );
    await isQueued();
    controller.abort();
    await Promise.all(waiting);
    await serve();
    await rejectionOf(pool.run(echo, () => {}, { onReport }));
    const unknown = defineTask(import.meta.url, "unknown", () => {});
    expect((await rejectionOf(pool.run(unknown, 0, { onReport }))).code).toBe("ERR_TASK_LOAD");
    expect(reports).toEqual([]);
  });

  test("an outage still fails a run that wants a report", async () => {
    const proxy = await proxyTo(redis);
    const { pool, isQueued, reports, onReport } = await setUp({ url: proxy.url, outageMs: 50 });
    const rejection = rejectionOf(pool.run(echo, 1, { onReport }));
    await isQueued();
    proxy.isRefusing = true;
    proxy.cut();
    expect([(await rejection).code, reports]).toEqual(["ERR_DELIVERY_FAILED", []]);
  });

  test("each run of a burst is reported once, through wrappers, and a throw changes no outcome", async () => {
    const { pool, serve, reports, onReport } = await setUp();
    await serve();
    await using tracked = trackingPool(cappedPool(pool, { concurrency: 50 }), { onReport });
    expect(await parallelMap(tracked, echo, range(200))).toEqual(range(200));
    expect(reports).toEqual(range(200).map(() => reportOf("echo", false)));

    const warn = vi.spyOn(process, "emitWarning").mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    expect(await pool.run(echo, 1, { onReport: () => JSON.parse("{") })).toBe(1);
    expect(String(warn.mock.calls)).toMatch(/onReport failed for task "echo"/);
  });

  test("runs that wait in this process go by priority, and then in order", async () => {
    const { pool, serve } = await setUp({ concurrency: 1 });
    const order = [];
    const priorities = { inRedis: -1, low: -1, plain: undefined, high: 2, alsoHigh: 2 };
    const runs = Object.entries(priorities).map(async ([name, priority]) =>
      order.push(await pool.run(echo, name, { priority })),
    );
    await serve();
    await Promise.all(runs);
    expect(order).toEqual(["inRedis", "high", "alsoHigh", "plain", "low"]);
  });

  test("a job is stored the same with these options as without", async () => {
    const { queue, pool, serve, onReport } = await setUp();
    const runs = [pool.run(echo, 1), pool.run(echo, 1, { onReport, priority: 5 })];
    await eventually(() => redis.client.llen(`allokit:${queue}:wait`)).toBe(2);
    const ids = await redis.client.lrange(`allokit:${queue}:wait`, 0, -1);
    const [one, other] = await Promise.all(ids.map((id) => redis.client.hgetall(`allokit:${queue}:${id}`)));
    expect(one).toEqual(other);
    await serve();
    await Promise.all(runs);
  });

  const REASON = { name: "TypeError", message: expect.stringMatching(/has one result.*redisChannel/) };

  test("a channel or a generator is refused with the reason, before anything reaches Redis", async () => {
    const { queue, pool } = await setUp();
    const calls = [
      pool.run(echo, 1, { channel: async () => {} }),
      pool.run(rows),
      runStream(pool, rows).next(),
    ];
    expect(await Promise.all(calls.map(rejectionOf))).toMatchObject([REASON, REASON, REASON]);
    expect(await redis.client.exists(`allokit:${queue}:id`)).toBe(0);
  });

  test.each([inlinePool, workerPool])(
    "a server gives that reason for a generator that only it can see (%#)",
    async (create) => {
      const { pool, serve } = await setUp();
      await serve(await owned(create()));
      expect(await rejectionOf(pool.run(hiddenRows))).toMatchObject(REASON);
      expect(await pool.run(echo, 1)).toBe(1);
    },
  );
});
