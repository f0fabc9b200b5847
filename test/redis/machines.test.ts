// The examples, unchanged, with real processes at the far end that die in mid-work.
import { redisChannel, redisPool, redisReceiver } from "allokit/redis";
import { expect, test } from "vitest";
import { parallelSum } from "../../examples/parallel-sum.ts";
import { relayMessageToRelevantChannel } from "../../examples/relay.ts";
import { range } from "../helpers.ts";
import { hangOnce, slowly } from "./fixtures/tasks.js";
import { describeRedis, eventually, jobKeys, owned, ownRedis, program, unique } from "./redis.ts";
import { startLog } from "./starts.ts";

const DURABLE = ["--appendonly", "yes", "--appendfsync", "always"];

const handledBy = (...consumers) =>
  consumers.flatMap(({ heard }) => heard.flatMap(({ handled }) => handled ?? []));
const two = (name, options) => Promise.all(range(2).map(() => program(name, options)));

describeRedis("the examples across processes", (redis) => {
  test("the parallel sum runs on two servers, and goes on when one is killed in mid-task", async () => {
    const options = { url: redis.url, queue: unique() };
    const servers = await two("server", { ...options, leaseMs: 1500 });
    const pool = await owned(redisPool(options));
    expect(await parallelSum(pool, range(1001))).toBe(1_001_000);

    const [held, rest] = [startLog(), startLog()];
    const doomed = pool.run(hangOnce, held.log).catch((error) => error.code);
    await held.started();
    const runs = Promise.all(range(100).map((id) => pool.run(slowly, { log: rest.log, id, ms: 2 })));
    await rest.started(10);
    await servers.find(({ pid }) => `${pid}` === held.starts()[0]).kill();
    expect(await Promise.all([doomed, runs, parallelSum(pool, range(101))])).toEqual([
      "ERR_WORKER_CRASHED",
      range(100),
      10_100,
    ]);
    expect([held.starts().length, rest.starts().length]).toEqual([1, 100]);
  });

  test("the relay loses nothing when one of two consumers is killed in mid-message", async () => {
    const [vip, everyone] = [unique(), unique()].map((stream) => ({ url: redis.url, stream }));
    const audiences = {
      sendVip: await owned(redisChannel(vip)),
      sendEveryone: await owned(redisChannel({ ...everyone, capacity: 10 })),
    };
    const [vips, doomed, survivor] = await Promise.all([
      program("consumer", { ...vip, group: "g" }),
      program("consumer", { ...everyone, group: "g", leaseMs: 1000, hangAfter: 3, consumer: "doomed" }),
      program("consumer", { ...everyone, group: "g", leaseMs: 1000 }),
    ]);
    const news = range(150).map((n) => `news ${n}`);
    const secrets = range(20).map((n) => `CONFIDENTIAL ${n}`);
    const sends = Promise.all(
      [...news, ...secrets].map((text) => relayMessageToRelevantChannel(text, audiences)),
    );
    await eventually(() => doomed.heard.at(-1)).toHaveProperty("holding");
    await doomed.kill();
    await sends;
    await eventually(() => new Set(handledBy(doomed, survivor))).toEqual(new Set(news));
    expect(handledBy(survivor)).toContain(doomed.heard.at(-1).holding);
    await eventually(() => handledBy(vips)).toEqual(secrets);
    await eventually(() => redis.client.xlen(everyone.stream)).toBe(0);
    await eventually(async () =>
      (await redis.client.xinfo("CONSUMERS", everyone.stream, "g")).flat(),
    ).not.toContain("doomed");
  });

  test("a killed consumer that restarts under its name keeps the order", async () => {
    const options = { url: redis.url, stream: unique() };
    const send = await owned(redisChannel(options));
    const reading = { ...options, group: "g", consumer: "only" };
    const first = await program("consumer", { ...reading, hangAfter: 1 });
    for (const text of "abc") await send(text);
    await eventually(() => first.heard.at(-1)).toEqual({ holding: "b" });
    await first.kill();
    const second = await owned(redisReceiver(reading));
    expect([await second.receive(), await second.receive()]).toEqual(["b", "c"]);
  });

  test("Redis is killed in mid-work and restarts from its file: every run settles and every message arrives", async () => {
    const own = await ownRedis(DURABLE);
    const [jobs, news] = [
      { url: own.url, queue: "q" },
      { url: own.url, stream: "s" },
    ];
    const [, consumers] = await Promise.all([
      two("server", { ...jobs, leaseMs: 3000 }),
      two("consumer", { ...news, group: "g" }),
    ]);
    const [pool, send] = [await owned(redisPool(jobs)), await owned(redisChannel({ ...news, capacity: 20 }))];
    const { log, started, starts } = startLog();
    const runs = Promise.allSettled(range(200).map((id) => pool.run(slowly, { log, id, ms: 5 })));
    await started(10);
    const sends = Promise.all(range(200).map((n) => send(n)));
    await eventually(() => handledBy(...consumers).length).toBeGreaterThan(0);
    await own.kill();
    expect(Math.max(starts().length, handledBy(...consumers).length)).toBeLessThan(200);
    await own.start();

    const outcomes = (await runs).map(({ value, reason }) => reason?.code ?? value);
    // Each server may lose the one job that Redis was handing to it.
    const crashed = outcomes.filter((outcome, id) => outcome !== id);
    expect(crashed).toEqual(crashed.slice(0, 2).map(() => "ERR_WORKER_CRASHED"));
    const ids = starts().map((line) => line.split(" ")[0]);
    expect(new Set(ids).size).toBe(ids.length);
    await sends;
    await eventually(() => new Set(handledBy(...consumers))).toEqual(new Set(range(200)));
    expect(await parallelSum(pool, range(101))).toBe(10_100);
    await eventually(() => jobKeys(own, "q")).toEqual([]);
  });
});
