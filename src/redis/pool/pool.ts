import { types } from "node:util";
import { disposedError } from "../../common/errors.ts";
import { checkCount } from "../../common/options.ts";
import { labelOf, show } from "../../common/text.ts";
import { announceUse } from "../../internal/announce.ts";
import { type AsyncEnding, Disposal } from "../../internal/calls/calls.ts";
import { Gate } from "../../internal/calls/gate.ts";
import { PendingCalls } from "../../internal/calls/pending.ts";
import { checkedRun, optionsFor, type RunSettings, type ThreadPool } from "../../pool/pool.ts";
import { Clients } from "../connection/clients.ts";
import { cannotCross, encodeValue } from "../format/encode.ts";
import { writeJob } from "../format/records.ts";
import {
  type ConnectionOptions,
  checkConnection,
  checkPayloadLimit,
  type PayloadOption,
  type WithAddress,
} from "../options.ts";
import { Dispatcher, type Timing } from "./dispatcher.ts";
import { cannotStream, generatorError, isGeneratorFunction } from "./generators.ts";
import { JobStore } from "./job-store.ts";
import { layoutOf, requirementsOf } from "./layout.ts";
import { withReport } from "./report.ts";
import { POOL_COMMANDS } from "./scripts.ts";

/** The options of `redisPool`. */
export interface RedisPoolOptions extends ConnectionOptions, PayloadOption {
  /** The queue that the servers take tasks from. Its name cannot contain a colon. */
  queue: string;
  /** The most runs in Redis at once, queued or running. The rest wait here, by priority. Default: 256. */
  concurrency?: number | undefined;
  /** How many times a task may start if its server or thread dies. Raise it only for idempotent tasks. Default: 1. */
  attempts?: number | undefined;
}

/** A pool whose tasks run on other machines. Disposing it waits for its runs, and then disconnects. */
export interface RedisPool extends ThreadPool, AsyncEnding {}

const OPTIONS = ["queue", "concurrency", "attempts", "maxPayloadBytes"];

/** Takes the buffers from the caller, as a thread would. Their bytes have been copied by now. */
function detach(transfer: RunSettings["transfer"]): void {
  if (transfer === undefined) return;
  if (!transfer.every(types.isArrayBuffer))
    throw cannotCross("What transfer lists, apart from an ArrayBuffer,");
  structuredClone(undefined, { transfer: [...transfer] });
}

/**
 * Connects a pool that sends its tasks through Redis to the servers that `serveTasks` starts. A task starts
 * at most once, unless you raise `attempts`. Values and errors are copied as they are between threads.
 * Shared memory and generator tasks are refused.
 *
 * - If a connection drops just as a server takes a task, the run rejects with `ERR_WORKER_CRASHED` although it
 *   never started. A task that the server does not have is `ERR_TASK_LOAD`. A result that is too large is
 *   `ERR_BUDGET_EXCEEDED`.
 * - `onReport` costs one more call to Redis. A report has no `scratch` or `peakMemoryBytes`. Its `runMs` is the
 *   whole milliseconds from when a server took the last attempt, with loading and any wait there, and `queuedMs` is
 *   all the rest. There is no report after `ERR_TASK_LOAD`, or if Redis is out of reach or has lost the job.
 * - If this process dies, its finished jobs stay in Redis until later ones finish, an hour or more afterwards.
 * - For a paused queue, it follows the major version of BullMQ that the last `Queue` to connect has noted in Redis.
 *   If every dashboard sets `skipMetasUpdate`, version 6 does not list the runs that were added to a paused, empty
 *   queue.
 *
 * @example
 * await using pool = await redisPool({ url: "redis://localhost", queue: "sums" });
 * await pool.run(double, 21); // 42
 * @throws {DeliveryError} When Redis cannot be reached or refuses the password.
 */
export async function redisPool(options: WithAddress<RedisPoolOptions>): Promise<RedisPool> {
  const redis = checkConnection("redisPool", options, OPTIONS);
  const { concurrency = 256, attempts = 1 } = options;
  const layout = layoutOf("redisPool", options.queue, redis.address);
  const maxPayloadBytes = checkPayloadLimit("redisPool", options.maxPayloadBytes);
  checkCount("redisPool: concurrency", concurrency, 1);
  checkCount("redisPool: attempts", attempts, 1);

  const requirements = requirementsOf(layout, POOL_COMMANDS);
  const { clients, connection, dispatcher } = await Clients.open(redis, requirements, async (clients) => {
    const [connection, events] = [await clients.connection(), await clients.connection()];
    const store = new JobStore(connection, layout, attempts);
    const dispatcher = new Dispatcher(store);
    await store
      .listen(events, dispatcher)
      .catch((error) => dispatcher.close().then(() => Promise.reject(error)));
    return { clients, connection, dispatcher };
  });

  const start = (name: string, input: unknown, settings: RunSettings, timing?: Timing): Promise<unknown> => {
    if (connection.isLost) throw connection.outageError();
    const what = `The input of task ${show(name)}`;
    const { text, bytes } = encodeValue(input, { what, maxBytes: maxPayloadBytes, budget: redis.name });
    // A getter in the input may have aborted the run.
    settings.signal?.throwIfAborted();
    detach(settings.transfer);
    const data = writeJob(text, optionsFor(settings), maxPayloadBytes);
    return dispatcher.run({ name, data, bytes, signal: settings.signal, timing });
  };

  const gate = new Gate({ noun: "task", concurrency });
  const runs = new PendingCalls();
  const disposal = new Disposal(async () => {
    await runs.idle();
    await dispatcher.close();
    clients.close();
  });

  return {
    concurrency,
    run: checkedRun((task, input, settings) => {
      if (disposal.hasBegun) throw disposedError(labelOf("Pool", redis.name));
      const { signal, priority, channel, onReport } = settings;
      if (isGeneratorFunction(task.fn)) throw generatorError(task.name);
      if (channel !== undefined) throw cannotStream("run takes no channel here");
      announceUse("network", "redisPool");
      const admit = (timing?: Timing): Promise<unknown> =>
        gate.admit(signal, 0, () => start(task.name, input, settings, timing), priority);
      const run = onReport === undefined ? admit() : withReport(task.name, onReport, admit);
      return runs.add(run) as Promise<never>;
    }),
    ...disposal.ownerMethods(),
  };
}
