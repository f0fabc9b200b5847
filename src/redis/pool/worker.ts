import { clearInterval, setInterval } from "node:timers";
import type { Job, Worker } from "bullmq";
import type { Redis } from "ioredis";
import { ignore } from "../../calls/calls.ts";
import { show } from "../../core/text.ts";
import type { Address } from "../address.ts";
import { connect, defineScript, type Link } from "../link.ts";
import { bullmq } from "../peers.ts";
import { abortChannel, PREFIX, RESULT_FIELD } from "./layout.ts";
import type { Processor } from "./processor.ts";

/** The checked options of a server. */
export interface WorkerSettings {
  readonly address: Address;
  readonly queue: string;
  readonly concurrency: number;
  readonly leaseMs: number;
  readonly report: (error: Error) => void;
}

/** BullMQ blocks for up to 10 s at a time. */
const MIN_SILENCE_MS = 15_000;
const PING_MS = 1000;

// Without the lock, the job may be gone or another server's.
const STORE_APART = `
if redis.call("GET", KEYS[1] .. ":lock") == ARGV[1] then redis.call("HSET", KEYS[1], ARGV[2], ARGV[3]) end`;

/** Returns the way to end `client` and its duplicates for good. BullMQ reconnects one that merely ended. */
function severable(client: Redis): () => void {
  const clients = [client];
  const duplicate = client.duplicate.bind(client);
  client.duplicate = ((options?: object) => {
    const copy = duplicate(options);
    clients.push(copy);
    return copy;
  }) as Redis["duplicate"];
  return () => {
    for (const each of clients) {
      each.connect = () => Promise.reject(new Error("Connection is closed."));
      each.disconnect();
    }
  };
}

/** Without replies from Redis, `close` never gets as far as the timer that renews locks. */
function stopRenewing(worker: Worker): Promise<void> {
  return (Reflect.get(worker, "lockManager") as import("bullmq").LockManager).close();
}

/** Feeds `processor` from a BullMQ worker and from `aborts`, and returns the way to end that, once. */
export async function startWorker(
  aborts: Link,
  processor: Processor,
  { address, queue, concurrency, leaseMs, report }: WorkerSettings,
): Promise<() => Promise<void>> {
  await aborts.call((client) => client.subscribe(abortChannel(queue)));
  aborts.client.on("message", (_channel: string, id: string) => processor.abort(id));

  // A BullMQ worker needs a client that holds its commands through an outage.
  const socketTimeout = Math.max(leaseMs, MIN_SILENCE_MS);
  const client = await connect(address, { maxRetriesPerRequest: null, socketTimeout });
  const sever = severable(client);
  const storeApart = defineScript(client, "storeResultApart", STORE_APART);
  const handle = (job: Job): Promise<unknown> =>
    processor.process(job, (text) =>
      storeApart([worker.toKey(`${job.id}`)], [`${job.token}`, RESULT_FIELD, text]),
    );
  const worker: Worker = new bullmq.Worker(queue, handle, {
    connection: client,
    prefix: PREFIX,
    concurrency,
    lockDuration: leaseMs,
    stalledInterval: Math.ceil(leaseMs / 4),
    // Each job's own attempts decide that.
    maxStalledCount: Number.MAX_SAFE_INTEGER,
    runRetryDelay: 250,
  });

  let isEnding = false;
  let lastReport: string | undefined;
  client.on("ready", () => {
    lastReport = undefined;
  });
  worker.on("error", (cause) => {
    const error = address.failure(`failed the server of queue ${show(queue)}`, cause);
    // Each attempt to reconnect fails in the same way.
    if (error.message !== lastReport && !isEnding) report(error);
    lastReport = error.message;
  });
  worker.on("lockRenewalFailed", (ids) => {
    for (const id of ids) processor.abort(id);
  });
  // A subscriber sends nothing, so it would never notice that Redis has gone silent.
  const pinger = setInterval(() => aborts.client.ping().catch(ignore), PING_MS).unref();

  const cutOff = async (): Promise<void> => {
    clearInterval(pinger);
    aborts.close();
    sever();
    await Promise.all([stopRenewing(worker), processor.abortAll()]);
  };
  await worker.waitUntilReady().catch(async (error) => {
    isEnding = true;
    await worker.close(true).finally(cutOff);
    throw address.failure("cannot be used", error);
  });

  return async () => {
    isEnding = true;
    const outage = async (): Promise<void> => {
      while (!aborts.isLost && !aborts.isClosed) await aborts.changed();
    };
    // In a long outage the worker would wait for ever, and no result can be delivered anyway.
    await Promise.race([worker.close(), outage()]).finally(cutOff);
  };
}
