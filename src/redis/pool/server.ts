import type { Job } from "bullmq";
import { type AsyncEnding, asyncEnding } from "../../core/calls.ts";
import { labelOf, show } from "../../core/text.ts";
import { checkPool, type ThreadPool } from "../../pool/pool.ts";
import { checkTask, type Task } from "../../pool/task.ts";
import { connect, defineScript, Link } from "../link.ts";
import { type ConnectionOptions, checkConnection, checkLease, checkQueue, reporter } from "../options.ts";
import { bullmq } from "../peers.ts";
import { abortChannel, PREFIX, RESULT_FIELD } from "./layout.ts";
import { Processor } from "./processor.ts";

/** The options of `serveTasks`. */
export interface ServeTasksOptions extends ConnectionOptions {
  /** The queue to take tasks from. */
  queue: string;
  /** All that this server runs. A task is found by its name alone. */
  tasks: readonly Task<never, unknown>[];
  /** Where they run. The server takes as many at once as its `concurrency`, and never disposes it. */
  pool: ThreadPool;
  /** How long this server may be silent before its tasks count as crashed. Default: 10 s. */
  leaseMs?: number;
  /** Hears of trouble with Redis, which the server rides out. Default: a process warning. */
  onError?: (error: Error) => void;
}

/** A server of tasks. Disposal takes no more of them, finishes those it has, then disconnects. */
export interface TaskServer extends AsyncEnding {}

const OPTIONS = ["queue", "tasks", "pool", "leaseMs", "onError"];

/** For a pool that claims to have no limit. */
const MAX_CONCURRENCY = 10_000;

/** BullMQ blocks for up to 10 s at a time. */
const MIN_SILENCE_MS = 15_000;

// Without the lock, the job may be gone or another server's.
const STORE_APART = `
if redis.call("GET", KEYS[1] .. ":lock") == ARGV[1] then redis.call("HSET", KEYS[1], ARGV[2], ARGV[3]) end`;

function byName(tasks: unknown): Map<string, Task<unknown, unknown>> {
  if (!Array.isArray(tasks) || tasks.length === 0) {
    throw new TypeError(`serveTasks: tasks must be an array of one task or more, got ${show(tasks)}`);
  }
  const named = new Map<string, Task<unknown, unknown>>();
  for (const [index, task] of tasks.entries()) {
    checkTask(`serveTasks: tasks[${index}]`, task);
    const other = named.get(task.name);
    if (other !== undefined) {
      const modules = `${other.module} and ${task.module}`;
      throw new RangeError(`serveTasks: tasks has two named ${show(task.name)}, from ${modules}. Rename one`);
    }
    named.set(task.name, task);
  }
  return named;
}

/**
 * Runs the tasks that pools put on `queue`, on the local `pool`. It runs only the `tasks` that it was
 * given, and imports nothing that Redis names.
 *
 * @example
 * const server = await serveTasks({ url: "redis://localhost", queue: "sums", tasks: [double], pool: workerPool() });
 * process.once("SIGTERM", () => server.dispose());
 * @throws {DeliveryError} When Redis cannot be reached or refuses the password.
 */
export async function serveTasks(options: ServeTasksOptions): Promise<TaskServer> {
  const connection = checkConnection("serveTasks", options, OPTIONS);
  const { address, name } = connection;
  const { pool } = options;
  const queue = checkQueue("serveTasks", options.queue);
  const tasks = byName(options.tasks);
  checkPool("serveTasks: pool", pool);
  const leaseMs = checkLease("serveTasks", options.leaseMs);
  const report = reporter("serveTasks", options.onError);

  return Link.open(connection, async (aborts) => {
    await aborts.call((client) => client.subscribe(abortChannel(queue)));
    // A BullMQ worker needs a client that holds its commands through an outage.
    const socketTimeout = Math.max(leaseMs, MIN_SILENCE_MS);
    const client = await connect(address, { maxRetriesPerRequest: null, socketTimeout });
    const store = defineScript(client, "storeResultApart", STORE_APART);
    const storeApart = (job: Job, text: string): Promise<unknown> =>
      store([worker.toKey(String(job.id))], [String(job.token), RESULT_FIELD, text]);
    const processor = new Processor({ label: labelOf("Server", name), tasks, pool, storeApart });
    const worker: import("bullmq").Worker = new bullmq.Worker(queue, (job) => processor.process(job), {
      connection: client,
      prefix: PREFIX,
      // No more than can start, so that a task never waits here while another server is idle.
      concurrency: Math.max(1, Math.min(pool.concurrency, pool.capacity ?? Infinity, MAX_CONCURRENCY)),
      lockDuration: leaseMs,
      stalledInterval: Math.ceil(leaseMs / 4),
      // Each job's own attempts decide that.
      maxStalledCount: Number.MAX_SAFE_INTEGER,
      runRetryDelay: 250,
    });

    let disposal: Promise<void> | undefined;
    let lastReport: string | undefined;
    client.on("ready", () => {
      lastReport = undefined;
    });
    worker.on("error", (cause) => {
      const error = address.failure(`failed the server of queue ${show(queue)}`, cause);
      // Each attempt to reconnect fails in the same way.
      if (error.message !== lastReport && disposal === undefined) report(error);
      lastReport = error.message;
    });
    worker.on("lockRenewalFailed", (ids) => {
      for (const id of ids) processor.abort(id);
    });
    aborts.client.on("message", (_channel: string, id: string) => processor.abort(id));

    const end = async (): Promise<void> => {
      const closing = worker.close().finally(() => aborts.close());
      while (!aborts.isLost && !aborts.isClosed) await aborts.changed();
      // In a long outage, this fails the commands that the worker would wait on for ever.
      client.disconnect();
      await closing;
    };
    const dispose = (): Promise<void> => {
      disposal ??= end();
      return disposal;
    };

    await worker.waitUntilReady().catch(async (error) => {
      disposal = worker.close(true);
      client.disconnect();
      await disposal;
      throw address.failure("cannot be used", error);
    });
    return asyncEnding(dispose);
  });
}
