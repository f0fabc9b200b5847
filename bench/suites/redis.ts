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
/** Three processes take this long to compile their hot code. */
const WARMUP_MS = 1200;

type Server = Pick<FarEnd, "threads" | "prefetch">;

const mainThread: Server = { threads: 0, prefetch: 0 };
const twoThreads: Server = { threads: 2, prefetch: 0 };

/** A Redis that does not outlive a contender that fails. */
async function ownRedis(): Promise<RedisServer> {
  const redis = await startRedisServer();
  process.once("exit", () => void redis.kill());
  process.once("SIGTERM", () => process.exit(1));
  return redis;
}

/** Gives a contender a Redis, and a process that serves its jobs. Both end with it. */
function served(
  farEnd: Server & Pick<FarEnd, "library">,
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

function overRedis(server: Server, work: (pool: ThreadPool) => Promise<unknown>): Setup {
  return served({ ...server, library: "allokit" }, async ({ url }) => {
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

function plainBullmq(server: Server, orders: Order[], how: "add" | "addBulk"): Setup {
  return served({ ...server, library: "bullmq" }, async ({ port }) => {
    const connection = { host: "127.0.0.1", port };
    // Kept for a while, since waitUntilFinished fails on a job that has already been removed.
    const jobs = new Queue(queue, { connection, defaultJobOptions: { removeOnComplete: 2 * BURST } });
    // From the start, or events that come before its first read are missed.
    const events = new QueueEvents(queue, { connection, lastEventId: "0" });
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
    contenders: { redisPool: overRedis({ threads: 1, prefetch: 0 }, work), workerPool: local(work) },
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

/** Both libraries with the same server, which is a process of its own. */
function bursts(where: string, server: Server): Workload {
  const orders = ordersOf(BURST);
  return {
    title: `bursts of 1,000 jobs on small objects, ${where}`,
    operations: BURST,
    contenders: {
      redisPool: overRedis(server, totals(orders)),
      "BullMQ, add": plainBullmq(server, orders, "add"),
      "BullMQ, addBulk": plainBullmq(server, orders, "addBulk"),
    },
    ratios: [
      ["redisPool", "BullMQ, add", 0.8],
      ["redisPool", "BullMQ, addBulk", 0.8],
    ],
  };
}

const one = ordersOf(1);

const all: Workload[] = [
  bursts("on two threads", twoThreads),
  bursts("on the main thread", mainThread),
  bursts("on the main thread, 32 taken at once", { threads: 0, prefetch: 31 }),
  {
    title: "one job at a time, awaited, on two threads",
    contenders: {
      redisPool: overRedis(twoThreads, totals(one)),
      "BullMQ, add": plainBullmq(twoThreads, one, "add"),
    },
    ratios: [["redisPool", "BullMQ, add", 0.8]],
  },
  ...[0.1, 1, 10].map(sized),
  { title: "messages through a stream to one receiver", operations: BURST, contenders: { stream } },
];

const skip = hasRedis() ? undefined : "redis-server is not installed";

/** The Redis pool beside plain BullMQ, and beside a local thread. */
export const workloads: Workload[] = all.map((workload) => ({ ...workload, warmupMs: WARMUP_MS, skip }));
