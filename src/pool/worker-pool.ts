import type { ResourceLimits } from "node:worker_threads";
import { type AsyncEnding, asyncEnding } from "../calls/calls.ts";
import { disposedError } from "../core/errors.ts";
import { checkCount, checkDelay, checkNamedOptions, checkOptions, type NameOption } from "../core/options.ts";
import { labelOf, show } from "../core/text.ts";
import { builtin, needNode } from "../platform/node.ts";
import { checkedRun, type ThreadPool } from "./pool.ts";
import type { TaskAddress } from "./task.ts";
import { type KnownTask, Run } from "./worker/run.ts";
import { Scheduler, type SchedulerSettings, type WorkerPoolStats } from "./worker/scheduler.ts";
import { checkLoadable } from "./worker/spawn.ts";

/** The options of a worker pool. */
export interface WorkerPoolOptions extends NameOption {
  /** The most threads. They start as work needs them. Default: `availableParallelism()`. */
  threads?: number;
  /** How long a thread may be idle before it ends; `Infinity` for ever. Default: 30 s. */
  idleMs?: number;
  /** How long an aborted or timed-out task has to stop before its thread is ended. Default: 100 ms. */
  graceMs?: number;
  /** Node's limits on each thread's heap and stack. They do not count `ArrayBuffer`s; `maxBytes` does. */
  resourceLimits?: ResourceLimits;
}

/** A pool of real threads. Disposal finishes the work that it has accepted, then ends them. */
export interface WorkerPool extends ThreadPool, AsyncEnding {
  /** What the pool is doing. */
  stats(): WorkerPoolStats;
}

const RESOURCE_LIMITS = [
  "maxOldGenerationSizeMb",
  "maxYoungGenerationSizeMb",
  "codeRangeSizeMb",
  "stackSizeMb",
];

function settingsOf(options: WorkerPoolOptions = {}): SchedulerSettings {
  const {
    threads = builtin("os").availableParallelism(),
    idleMs = 30_000,
    graceMs = 100,
    resourceLimits,
  } = options;
  // Node ignores a limit that is misspelt or not a number.
  checkOptions("workerPool: resourceLimits", resourceLimits, RESOURCE_LIMITS);
  for (const [key, value] of Object.entries(resourceLimits ?? {})) {
    if (value === undefined || (Number.isFinite(value) && value > 0)) continue;
    throw new RangeError(`workerPool: resourceLimits.${key} must be a number above 0, got ${show(value)}`);
  }
  return {
    threads: checkCount("workerPool: threads", threads, 1),
    idleMs: checkDelay("workerPool: idleMs", idleMs),
    graceMs: checkDelay("workerPool: graceMs", graceMs),
    resourceLimits: resourceLimits && { ...resourceLimits },
  };
}

/** Numbers the distinct tasks that a pool is given. It grows with the program's code, not with its work. */
function taskRegistry(): (task: TaskAddress) => KnownTask {
  const modules = new Map<string, Map<string, KnownTask>>();
  let count = 0;
  return ({ module, name }) => {
    let known = modules.get(module)?.get(name);
    if (known === undefined) {
      checkLoadable({ module, name });
      known = { id: count++, module, name };
      modules.set(module, (modules.get(module) ?? new Map<string, KnownTask>()).set(name, known));
    }
    return known;
  };
}

/**
 * Runs tasks on `worker_threads`, one at a time on each. A throw, a crash or a timeout fails that task
 * alone. An idle pool uses no CPU and does not keep the process alive.
 *
 * @example
 * await using pool = workerPool({ threads: 4 });
 * await pool.run(double, 21); // 42
 */
export function workerPool(options?: WorkerPoolOptions): WorkerPool {
  needNode("workerPool");
  const name = checkNamedOptions("workerPool", options, ["threads", "idleMs", "graceMs", "resourceLimits"]);
  const settings = settingsOf(options);
  const scheduler = new Scheduler(settings);
  const identify = taskRegistry();
  let disposal: Promise<void> | undefined;
  return {
    concurrency: settings.threads,
    run: checkedRun((task, input, runSettings) => {
      if (disposal !== undefined) throw disposedError(labelOf("Pool", name));
      runSettings.signal?.throwIfAborted();
      const known = identify(task);
      return new Promise((resolve, reject) =>
        scheduler.submit(new Run(known, input, runSettings, resolve, reject)),
      );
    }),
    stats: () => scheduler.stats(),
    ...asyncEnding(() => {
      disposal ??= scheduler.end();
      return disposal;
    }),
  };
}
