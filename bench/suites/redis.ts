import { fork } from "node:child_process";
import { once } from "node:events";
import { type ThreadPool, workerPool } from "allokit";
import { redisChannel, redisPool, redisReceiver } from "allokit/redis";
import { Queue, QueueEvents } from "bullmq";
import type { FarEnd } from "../redis/far-end.ts";
import { endProcess, hasRedis, type RedisServer, startRedisServer } from "../redis/redis-server.ts";
import { BURN_STEPS_PER_MS, burn, total } from "../tasks.ts";
import type { Order } from "../work.ts";
import type { Setup, Timed, Workload } from "../workload.ts";

const queue = "bench";
const BURST = 1000;

/** A Redis that does not outlive a contender that fails. */
async function ownRedis(): Promise<RedisServer> {
  const redis = await startRedisServer();
  process.once("exit", () => void redis.kill());
  return redis;
}

/** Gives a contender a Redis, and a process that serves its jobs. Both end with it. */
function served(
  farEnd: Pick<FarEnd, "library" | "concurrency">,
  open: (redis: RedisServer) => Promise<Timed>,
): Setup {
  return async () => {
    const redis = await ownRedis();
    const settings: FarEnd = { ...farEnd, port: redis.port, queue };
    const child = fork(new URL("../redis/far-end.js", import.meta.url), [JSON.stringify(settings)]);
    await once(child, "message");
    const { run, close } = await open(redis);
    return {
      run,
      async close() {
        await close?.();
        await endProcess(child);
        await redis.stop();
      },
    };
  };
}

function overRedis(concurrency: number, work: (pool: ThreadPool) => Promise<unknown>): Setup {
  return served({ library: "allokit", concurrency }, async ({ url }) => {
    const pool = await redisPool({ url, queue });
    return { run: () => work(pool), close: pool.dispose };
  });
}

function local(work: (pool: ThreadPool) => Promise<unknown>): Setup {
  return () => {
    const pool = workerPool({ threads: 1 });
    return { run: () => work(pool) };
  };
}

function plainBullmq(orders: Order[], how: "add" | "addBulk"): Setup {
  return served({ library: "bullmq", concurrency: 2 }, async ({ port }) => {
    const connection = { host: "127.0.0.1", port };
    // Kept for a while, since waitUntilFinished fails on a job that has already been removed.
    const jobs = new Queue(queue, { connection, defaultJobOptions: { removeOnComplete: 2 * BURST } });
    const events = new QueueEvents(queue, { connection });
    for (const emitter of [jobs, events]) emitter.setMaxListeners(0);
    await events.waitUntilReady();
    const bulk = orders.map((data) => ({ name: "total", data }));
    const run = async (): Promise<unknown> =>
      Promise.all(
        how === "add"
          ? orders.map(async (order) => (await jobs.add("total", order)).waitUntilFinished(events))
          : (await jobs.addBulk(bulk)).map((job) => job.waitUntilFinished(events)),
      );
    return { run, close: () => Promise.all([jobs.close(), events.close()]) };
  });
}

function ordersOf(length: number): Order[] {
  return Array.from({ length }, (_, id) => ({ id, customer: "ada", prices: [3, 1.5, 4] }));
}

function totals(orders: Order[]): (pool: ThreadPool) => Promise<unknown> {
  return (pool) => Promise.all(orders.map((order) => pool.run(total, order)));
}

/** One thread here against one thread behind Redis, so the difference is what the trip costs. */
function sized(ms: number): Workload {
  const operations = Math.min(BURST, 200 / ms);
  const work = (pool: ThreadPool): Promise<unknown> =>
    Promise.all(Array.from({ length: operations }, () => pool.run(burn, ms * BURN_STEPS_PER_MS)));
  return {
    title: `bursts of tasks of about ${ms} ms, on one thread`,
    operations,
    contenders: { redisPool: overRedis(1, work), workerPool: local(work) },
    ratios: [["redisPool", "workerPool"]],
  };
}

async function stream(): Promise<Timed> {
  const redis = await ownRedis();
  const options = { url: redis.url, stream: "bench" };
  const [send, receiver] = [await redisChannel(options), await redisReceiver({ ...options, group: "bench" })];
  return {
    async run() {
      const sends = Promise.all(Array.from({ length: BURST }, () => send("this is CONFITURE")));
      for (let left = BURST; left > 0; left--) await receiver.receive();
      await sends;
    },
    close: () => Promise.all([send.dispose(), receiver.dispose()]).then(redis.stop),
  };
}

const [many, one] = [ordersOf(BURST), ordersOf(1)];

const all: Workload[] = [
  {
    title: "bursts of 1,000 jobs on small objects, results awaited",
    operations: BURST,
    contenders: {
      redisPool: overRedis(2, totals(many)),
      "BullMQ, add": plainBullmq(many, "add"),
      "BullMQ, addBulk": plainBullmq(many, "addBulk"),
    },
    ratios: [
      ["redisPool", "BullMQ, add", 0.8],
      ["redisPool", "BullMQ, addBulk", 0.8],
    ],
  },
  {
    title: "one job at a time, awaited",
    contenders: { redisPool: overRedis(2, totals(one)), "BullMQ, add": plainBullmq(one, "add") },
    ratios: [["redisPool", "BullMQ, add", 0.8]],
  },
  ...[0.1, 1, 10].map(sized),
  { title: "messages through a stream to one receiver", operations: BURST, contenders: { stream } },
];

const skip = hasRedis() ? undefined : "redis-server is not installed";

/** The Redis pool beside plain BullMQ, and beside a local thread. */
export const workloads: Workload[] = all.map((workload) => ({ ...workload, skip }));
