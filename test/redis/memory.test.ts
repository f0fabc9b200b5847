// What Redis holds, and what happens when it can hold no more.
import { setTimeout as sleep } from "node:timers/promises";
import { inlinePool } from "allokit";
import { expect, test } from "vitest";
import { echo } from "../fixtures/tasks.js";
import { range, rejectionOf } from "../helpers.ts";
import { OPENERS } from "./ends.ts";
import { bytes } from "./fixtures/tasks.js";
import { describeRedis, eventually, jobKeys, owned, ownRedis, unique } from "./redis.ts";

const FULL = /OOM.*Redis is full: raise its maxmemory/;

describeRedis("the memory of Redis", (redis) => {
  const errorCount = async ({ client }) =>
    Number(/total_error_replies:(\d+)/.exec(await client.info("stats"))[1]);

  test("a full Redis refuses new runs by name, and drains those that it accepted", async () => {
    const own = await ownRedis(["--maxmemory", "6mb"]);
    const pool = await owned(OPENERS.redisPool({ url: own.url }));
    const input = "x".repeat(30_000);
    const runs = Promise.allSettled(range(250).map(() => pool.run(echo, input)));
    await eventually(() => errorCount(own)).toBeGreaterThan(0);
    // Buffers come and go, so make sure that it stays full.
    await own.client.config("SET", "maxmemory", "3mb");
    await expect(pool.run(echo, 1)).rejects.toThrow(FULL);
    const accepted = await own.client.llen("allokit:q:wait");
    const errors = [];
    await owned(OPENERS.serveTasks({ url: own.url, onError: (error) => errors.push(error) }));

    const outcomes = await runs;
    expect(accepted).toBeGreaterThan(50);
    expect(outcomes.filter(({ value }) => value === input)).toHaveLength(accepted);
    for (const { reason } of outcomes.filter(({ value }) => value !== input))
      expect(reason.message).toMatch(FULL);
    await eventually(() => jobKeys(own, "q")).toEqual([]);
    expect([await pool.run(echo, 1), errors]).toEqual([1, []]);
  });

  test("a result that a full Redis has no room for fails its run, and says that the task ran", async () => {
    const own = await ownRedis();
    const rejection = rejectionOf((await owned(OPENERS.redisPool({ url: own.url }))).run(bytes, 100_000));
    await eventually(() => own.client.llen("allokit:q:wait")).toBe(1);
    await own.client.config("SET", "maxmemory", 1);
    await owned(OPENERS.serveTasks({ url: own.url, tasks: [bytes] }));
    const { code, message } = await rejection;
    expect([code, message]).toEqual([
      "ERR_DELIVERY_FAILED",
      expect.stringMatching(/"bytes", which has run: OOM/),
    ]);
  });

  test("a full Redis refuses sends, and still lets runs be aborted and a new group drain a stream", async () => {
    const own = await ownRedis();
    const [pool, send] = [
      await owned(OPENERS.redisPool({ url: own.url })),
      await owned(OPENERS.redisChannel({ url: own.url })),
    ];
    const controller = new AbortController();
    const rejection = rejectionOf(pool.run(echo, 1, { signal: controller.signal }));
    await eventually(() => own.client.llen("allokit:q:wait")).toBe(1);
    await own.client.xadd("s", "*", "not", "ours");
    await send("kept");
    await own.client.config("SET", "maxmemory", 1);

    await expect(send("refused")).rejects.toThrow(FULL);
    controller.abort("enough");
    expect([await rejection, await jobKeys(own, "q")]).toEqual(["enough", []]);
    const messages = await owned(OPENERS.redisReceiver({ url: own.url, onError() {} }));
    expect(await messages.receive()).toBe("kept");
    await messages.acknowledge();
    expect(await own.client.xlen("s")).toBe(0);
  });

  test("a server that Redis refuses a job asks a few times a second, and reports it once", async () => {
    const own = await ownRedis();
    await own.client.set("allokit:q:wait", "not a list");
    const errors = [];
    await owned(OPENERS.serveTasks({ url: own.url, onError: (error) => errors.push(error.message) }));
    await eventually(() => errors.length).toBe(1);
    const [before, sinceMs] = [await errorCount(own), performance.now()];
    await sleep(500);
    expect((await errorCount(own)) - before).toBeLessThan((performance.now() - sinceMs) / 100);
    expect(errors).toEqual([expect.stringMatching(/WRONGTYPE/)]);
    await own.client.del("allokit:q:wait");
    expect(await (await owned(OPENERS.redisPool({ url: own.url }))).run(echo, 1)).toBe(1);
  });

  test("results leave the event stream with their jobs", async () => {
    const options = { url: redis.url, queue: unique() };
    await owned(OPENERS.serveTasks({ ...options, pool: inlinePool(), prefetch: 31 }));
    const pools = await Promise.all(range(2).map(() => OPENERS.redisPool(options)));
    await Promise.all(range(600).map((n) => pools[n % 2].run(echo, "x".repeat(4000))));
    await Promise.all(pools.map((pool) => pool.dispose()));
    expect(await redis.client.memory("USAGE", `allokit:${options.queue}:events`, "SAMPLES", 0)).toBeLessThan(
      2000,
    );
  });

  test("beside a result that a dead pool left, only the last second's stay, and those expire", async () => {
    const options = { url: redis.url, queue: unique() };
    const events = `allokit:${options.queue}:events`;
    await redis.client.zadd(`allokit:${options.queue}:completed`, Date.now(), "unclaimed");
    await redis.client.xadd(events, `${Date.now() - 2000}-0`, "returnvalue", "an old result");
    await owned(OPENERS.serveTasks(options));
    const pool = await OPENERS.redisPool(options);
    await pool.run(echo, 1);
    await pool.dispose();
    expect((await redis.client.xrange(events, "-", "+")).flat(2)).not.toContain("an old result");
    expect(await redis.client.ttl(events)).toBeGreaterThan(0);
  });
});
