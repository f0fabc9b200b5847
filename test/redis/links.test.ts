// Links that are late or slow. The tests that must sit out a silence run side by side.
import { inlinePool } from "allokit";
import { redisChannel, redisPool, redisReceiver, serveTasks } from "allokit/redis";
import { describe, expect, test } from "vitest";
import { echo } from "../fixtures/tasks.js";
import { rejectionOf, script } from "../helpers.ts";
import { bytes, count } from "./fixtures/tasks.js";
import { proxyTo } from "./proxy.ts";
import { describeRedis, eventually, jobKeys, owned, ownRedis, unique } from "./redis.ts";
import { startLog } from "./starts.ts";

const MEGABIT_8 = 1000;
const LARGE = "x".repeat(7e6);

describeRedis("a link to Redis", (redis) => {
  const serve = (options, context) =>
    owned(
      serveTasks({ url: redis.url, tasks: [echo, count, bytes], pool: inlinePool(), ...options }),
      context,
    );

  describe("an add that arrives long after its connection was dropped", () => {
    /** Starts a run whose add is held up on the way. `late` delivers it, and gives all the starts there were. */
    async function heldRun(options) {
      const queue = unique();
      const { log, starts } = startLog();
      await serve({ queue });
      const proxy = await proxyTo(redis);
      const pool = await owned(redisPool({ url: proxy.url, queue, ...options }));
      await pool.run(echo, 0);
      await eventually(() => jobKeys(redis, queue)).toEqual([]);
      proxy.hold();
      const run = pool.run(count, log).catch((error) => error);
      await eventually(() => proxy.held).toContain(log);
      const late = async () => {
        await eventually(() => jobKeys(redis, queue)).toEqual([]);
        await proxy.release();
        // It is queued behind any second copy.
        await (await owned(redisPool({ url: redis.url, queue }))).run(echo, 1);
        return starts().length;
      };
      return { proxy, pool, run, late };
    }

    test("does not repeat a task that has run meanwhile", async () => {
      const { run, late } = await heldRun();
      expect([await run, await late()]).toEqual([1, 1]);
    });

    test("does not repeat it once the pool is gone", async () => {
      const { proxy, pool, run, late } = await heldRun();
      proxy.cut();
      expect(await run).toBe(1);
      await pool.dispose();
      expect(await late()).toBe(1);
    });

    test("does not start a task that failed in an outage, and was withdrawn after it", async () => {
      const { proxy, pool, run, late } = await heldRun({ outageMs: 50 });
      proxy.isRefusing = true;
      proxy.cut();
      expect((await run).message).toMatch(/out of reach/);
      proxy.isRefusing = false;
      await eventually(() => pool.run(echo, 1)).toBe(1);
      expect(await late()).toBe(0);
    });
  });

  test("a pool whose ticket was cleared as old takes another, and a disposed one leaves none", async () => {
    const queue = unique();
    const meta = `allokit:${queue}:meta`;
    const tickets = async () => (await redis.client.hkeys(meta)).filter((key) => key.startsWith("allokit."));
    await serve({ queue });
    const [idle, other] = [
      await redisPool({ url: redis.url, queue }),
      await redisPool({ url: redis.url, queue }),
    ];
    await idle.run(echo, 1);
    await eventually(() => jobKeys(redis, queue)).toEqual([]);
    expect(await tickets()).toHaveLength(1);
    const [old] = await tickets();
    await redis.client.hset(meta, old, "1 1");
    await other.run(echo, 1);
    expect(await tickets()).not.toContain(old);
    expect(await idle.run(echo, 2)).toBe(2);
    await Promise.all([idle.dispose(), other.dispose()]);
    expect(await tickets()).toEqual([]);
  });

  describe.concurrent("slow is not dead", () => {
    async function slowLink(context) {
      return Object.assign(await proxyTo(redis, context), { bytesPerMs: MEGABIT_8 });
    }

    test("7 MB are sent at 8 Mbit/s, once", async (context) => {
      const stream = unique();
      const send = await owned(redisChannel({ url: (await slowLink(context)).url, stream }), context);
      await send(LARGE);
      expect(await redis.client.xlen(stream)).toBe(1);
    });

    test("7 MB are received at 8 Mbit/s", async (context) => {
      const [stream, proxy] = [unique(), await slowLink(context)];
      await (await owned(redisChannel({ url: redis.url, stream }), context))(LARGE);
      const messages = await owned(redisReceiver({ url: proxy.url, stream, group: "g" }), context);
      expect([(await messages.receive()).length, proxy.attempts]).toEqual([LARGE.length, 2]);
    });

    test("an input of 7 MB leaves a pool at 8 Mbit/s", async (context) => {
      const queue = unique();
      await serve({ queue, pool: { concurrency: 1, run: async (_, input) => input.length } }, context);
      const pool = await owned(redisPool({ url: (await slowLink(context)).url, queue }), context);
      expect(await pool.run(echo, LARGE)).toBe(LARGE.length);
    });

    test("a result may take longer than the lease to leave its server", async (context) => {
      const queue = unique();
      await serve({ queue, url: (await slowLink(context)).url, leaseMs: 3000 }, context);
      const pool = await owned(redisPool({ url: redis.url, queue }), context);
      expect((await pool.run(bytes, 4e6)).length).toBe(4e6);
    });

    test("a thread that is busy for 5.2 s repeats no message, and fails no connection", async () => {
      const stream = unique();
      const result = await script(`
        import { redisChannel } from "allokit/redis";
        const open = () => redisChannel({ url: "${redis.url}", stream: "${stream}", outageMs: 0 });
        const send = await open();
        await send("first");
        setImmediate(async () => {
          const calls = Promise.all([open(), send("second")]);
          await new Promise((resolve) => process.nextTick(resolve));
          Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5200);
          await Promise.all([(await calls)[0].dispose(), send.dispose()]);
        });`);
      expect([result, await redis.client.xlen(stream)]).toEqual([{ code: 0, stdout: "", stderr: "" }, 2]);
    });

    test("yet a large send to a Redis that has stopped fails within seconds", async (context) => {
      const own = await ownRedis([], context);
      const send = await owned(redisChannel({ url: own.url, stream: "s", outageMs: 0 }), context);
      own.freeze();
      const error = await rejectionOf(send(LARGE));
      expect(error.message).toMatch(/out of reach.*no answer/);
    });
  });
});
