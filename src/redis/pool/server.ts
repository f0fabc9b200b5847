import { checkCount } from "../../common/options.ts";
import { labelOf, show } from "../../common/text.ts";
import { type AsyncEnding, Disposal } from "../../internal/calls/calls.ts";
import { checkPool, type ThreadPool } from "../../pool/pool.ts";
import { checkTask, type Task } from "../../pool/task.ts";
import { Clients } from "../connection/clients.ts";
import {
  type ConnectionOptions,
  checkConnection,
  checkLease,
  reporter,
  type WithAddress,
} from "../options.ts";
import { layoutOf, requirementsOf } from "./layout.ts";
import { Processor } from "./processor.ts";
import { SERVER_COMMANDS, startWorker } from "./worker.ts";

/** The options of `serveTasks`. */
export interface ServeTasksOptions extends ConnectionOptions {
  /** The queue to take tasks from. */
  queue: string;
  /** The only tasks that this server runs. It finds a task by its name alone. */
  tasks: readonly Task<never, unknown>[];
  /** The pool that runs them. The server takes as many at once as its `concurrency`, and never disposes it. */
  pool: ThreadPool;
  /**
   * How many more tasks to take than the pool can start. This hides the round trip between tiny tasks. But they
   * wait behind a slow task even while another server is idle, and they fail if this one crashes. Default: 0.
   */
  prefetch?: number | undefined;
  /**
   * How long this server may be silent before its tasks count as crashed. A job must reach it well within that
   * time, so raise it for large inputs on a slow network. Default: 10 s.
   */
  leaseMs?: number | undefined;
  /** Called when Redis has a problem. The server keeps running. Default: a process warning. */
  onError?: ((error: Error) => void) | undefined;
}

/** A running server of tasks. Disposing it finishes the tasks that it has taken, and then disconnects. */
export interface TaskServer extends AsyncEnding {}

const OPTIONS = ["queue", "tasks", "pool", "prefetch", "leaseMs", "onError"];

/** For a pool that claims to have no limit. */
const MAX_CONCURRENCY = 10_000;

function byName(tasks: unknown): Map<string, Task<unknown, unknown>> {
  if (!Array.isArray(tasks) || tasks.length === 0) {
    throw new TypeError(`serveTasks: tasks must be an array of one task or more, got ${show(tasks)}`);
  }
  const named = new Map<string, Task<unknown, unknown>>();
  for (const [index, task] of tasks.entries()) {
    checkTask(`serveTasks: tasks[${index}]`, task);
    if (named.has(task.name)) {
      const modules = `${named.get(task.name)?.module} and ${task.module}`;
      throw new RangeError(`serveTasks: tasks has two named ${show(task.name)}, from ${modules}. Rename one`);
    }
    named.set(task.name, task);
  }
  return named;
}

/**
 * Starts a server that takes tasks from a queue in Redis and runs them on a local pool. It runs only the
 * `tasks` that you give it, and never imports a module that a job names.
 *
 * @example
 * const server = await serveTasks({ url: "redis://localhost", queue: "sums", tasks: [double], pool: workerPool() });
 * process.once("SIGTERM", () => server.dispose());
 * @throws {DeliveryError} When Redis cannot be reached or refuses the password.
 */
export async function serveTasks(options: WithAddress<ServeTasksOptions>): Promise<TaskServer> {
  const redis = checkConnection("serveTasks", options, OPTIONS);
  const { pool, prefetch = 0 } = options;
  const tasks = byName(options.tasks);
  checkPool("serveTasks: pool", pool);
  // By default no more than can start, so that a task never waits here while another server is idle.
  const wanted = pool.concurrency + checkCount("serveTasks: prefetch", prefetch, 0);
  const settings = {
    address: redis.address,
    layout: layoutOf("serveTasks", options.queue, redis.address),
    concurrency: Math.max(1, Math.min(wanted, pool.capacity ?? Infinity, MAX_CONCURRENCY)),
    leaseMs: checkLease("serveTasks", options.leaseMs),
    report: reporter("serveTasks", options.onError),
  };
  const processor = new Processor(labelOf("Server", redis.name), tasks, pool);
  const requirements = requirementsOf(settings.layout, SERVER_COMMANDS);
  const end = await Clients.open(redis, requirements, (clients) => startWorker(clients, processor, settings));
  return new Disposal(end).ownerMethods();
}
