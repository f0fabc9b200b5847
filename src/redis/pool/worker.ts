import { clearInterval, setInterval } from "node:timers";
import type { Job } from "bullmq";
import { messageOf, show } from "../../common/text.ts";
import { ignore } from "../../internal/calls/calls.ts";
import type { Address } from "../connection/address.ts";
import { type Client, UNLESS_FULL } from "../connection/client.ts";
import type { Clients } from "../connection/clients.ts";
import { Worker } from "../private/bullmq.ts";
import { type Layout, PREFIX, RESULT_FIELD } from "./layout.ts";
import type { Processor, StoreApart } from "./processor.ts";

/** The checked options of a server. */
export interface WorkerSettings {
  readonly address: Address;
  readonly layout: Layout;
  readonly concurrency: number;
  readonly leaseMs: number;
  readonly report: (error: Error) => void;
}

/** The commands with which BullMQ takes, renews, finishes and recovers a job, and the subscription. */
export const SERVER_COMMANDS = `exists #, del #, get #, set # v, hget # f, hmget # f, hgetall #, hset # f v,
  hmset # f v, hincrby # f 1, llen #, lrange # 0 1, lrem # 1 v, rpush # v, rpoplpush # #, sadd # v, srem # v,
  smembers #, scard #, zrevrangebyscore # 1 0, zremrangebyscore # 0 1, zadd # 0 v, zcard #, zpopmin #,
  bzpopmin # 0, zrange # 0 1, zrangebyscore # 0 1, xadd # * f v, xtrim # MAXLEN 0, subscribe &`;

/** BullMQ blocks for up to 10 s at a time. */
const MIN_SILENCE_MS = 15_000;
const PING_MS = 1000;

// Without the lock, the job may be gone or another server's.
const STORE_APART = `
if redis.call("GET", KEYS[1] .. ":lock") == ARGV[1] then redis.call("HSET", KEYS[1], ARGV[2], ARGV[3]) end`;

function resultStore(client: Client, { address, layout }: WorkerSettings): StoreApart {
  const run = client.defineScripts({ storeIfRoom: UNLESS_FULL + STORE_APART, storeAnyway: STORE_APART });
  return async (job, text) => {
    const store = (script: "storeIfRoom" | "storeAnyway"): Promise<unknown> =>
      run(script, [layout.prefix + job.id], [`${job.token}`, RESULT_FIELD, text]);
    try {
      await store("storeIfRoom").catch((error) => {
        // A full Redis still takes a result that is no larger than its job, since both then leave it.
        if (!messageOf(error).startsWith("OOM") || text.length > JSON.stringify(job.data).length) throw error;
        return store("storeAnyway");
      });
    } catch (error) {
      throw address.failure(`refused the result of task ${show(job.name)}, which has run`, error);
    }
  };
}

/** Feeds `processor` with jobs and with aborts, and returns the way to end that, once. */
export async function startWorker(
  clients: Clients,
  processor: Processor,
  settings: WorkerSettings,
): Promise<() => Promise<void>> {
  const { address, layout, concurrency, leaseMs, report } = settings;
  const aborts = await clients.connection();
  await aborts.call((client) => client.subscribe(layout.abortChannel));
  aborts.client.on("ready", () => aborts.client.subscribe(layout.abortChannel).catch(ignore));
  aborts.client.on("message", (_channel: string, id: string) => processor.abort(id));

  const silenceMs = Math.max(leaseMs, MIN_SILENCE_MS);
  // Long results have a connection of their own, or on a slow network they would hold up the renewal of locks.
  const storeApart = resultStore(await clients.queueingClient(silenceMs), settings);
  const client = await clients.queueingClient(silenceMs);
  const worker = new Worker(layout.name, (job: Job) => processor.process(job, storeApart), {
    connection: client,
    prefix: PREFIX,
    concurrency,
    lockDuration: leaseMs,
    stalledInterval: Math.ceil(leaseMs / 4),
    // Each job's own attempts decide that.
    maxStalledCount: Number.MAX_SAFE_INTEGER,
    runRetryDelay: 250,
    // The check also warns of an eviction policy that loses jobs, so it runs where the user may.
    skipVersionCheck: await client.info("server").then(
      () => false,
      () => true,
    ),
  });

  let isEnding = false;
  let lastReport: string | undefined;
  client.on("ready", () => {
    lastReport = undefined;
  });
  worker.on("error", (cause) => {
    const error = address.failure(`failed the server of queue ${show(layout.queue)}`, cause);
    // Each attempt to reconnect fails in the same way.
    if (error.message !== lastReport && !isEnding) report(error);
    lastReport = error.message;
  });
  worker.on("lockRenewalFailed", (ids) => {
    for (const id of ids) processor.abort(id);
  });
  // A subscriber sends nothing, so it would never notice that Redis has gone silent.
  const pinger = setInterval(() => aborts.client.ping().catch(ignore), PING_MS).unref();

  const disconnect = async (): Promise<void> => {
    clearInterval(pinger);
    clients.close();
    await Promise.all([worker.stopRenewing(), processor.abortAll()]);
  };
  await worker.waitUntilReady().catch(async (error) => {
    isEnding = true;
    await worker.close(true).finally(disconnect);
    throw address.failure("cannot be used", error);
  });

  return async () => {
    isEnding = true;
    const outage = async (): Promise<void> => {
      while (!aborts.isLost && !aborts.isClosed) await aborts.changed();
    };
    // In a long outage the worker would wait for ever, and no result can be delivered anyway.
    await Promise.race([worker.close(), outage()]).finally(disconnect);
  };
}
