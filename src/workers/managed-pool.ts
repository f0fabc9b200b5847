// What `workerPool` and `processPool` return.

import { disposedError } from "../common/errors.ts";
import { labelOf, show } from "../common/text.ts";
import { announceUse } from "../internal/announce.ts";
import { type AsyncEnding, Disposal } from "../internal/calls/calls.ts";
import { PendingCalls } from "../internal/calls/pending.ts";
import { listRun, waitHook } from "../internal/calls/wait-hook.ts";
import { Delivery } from "../pool/delivery.ts";
import { checkedRun, type RunOptions, type RunSettings, runChecker, type ThreadPool } from "../pool/pool.ts";
import { checkTask, type Task } from "../pool/task.ts";
import { Kind } from "./job-header.ts";
import { checkWatchable } from "./memory-limit/interrupt.ts";
import { checkLoadable } from "./recursion-guard.ts";
import { Command, type KnownTask, Load, OMITTED, Run } from "./scheduler/job.ts";
import type { Transport } from "./scheduler/pool-endpoint.ts";
import { RunObserver } from "./scheduler/run-observer.ts";
import { type Pin, Scheduler } from "./scheduler/scheduler.ts";
import type { PoolSettings, WorkerPoolStats } from "./scheduler/worker-set.ts";

/** A `ManagedPool` without `ready()` and `runOnEach()`. It exists for compatibility: use `ManagedPool`. */
export interface WorkerPool extends ThreadPool, AsyncEnding {
  /** What the pool is doing. */
  stats(): WorkerPoolStats;
}

/**
 * A pool of threads or processes, as `workerPool` and `processPool` return. Disposal finishes the work that it has
 * accepted, and then ends them. `ready` and `runOnEach` reject if one of their threads dies as it starts.
 *
 * A program that ends without disposing the pool first waits for workers that have output or a profile to write. So
 * `beforeExit` can fire twice. `process.exit()` does not wait.
 */
export interface ManagedPool extends WorkerPool {
  /** Starts the minimum number of threads, and at least one. Then it loads `tasks` on each living thread. */
  ready(tasks?: readonly Task<never, unknown>[]): Promise<void>;
  /**
   * Starts the minimum number of threads, and runs `task` once on each living thread, after its queued tasks.
   * A thread that ends first gives no result, unless the minimum needs it: then its replacement runs the task.
   * If any run fails, it rejects once all have settled.
   */
  runOnEach<I, O>(
    task: Task<I, O>,
    input: I,
    options?: Omit<RunOptions, "transfer" | "channel">,
  ): Promise<O[]>;
}

const checkRunOnEach = /* @__PURE__ */ runChecker("runOnEach", ["channel"]);

/** Numbers the distinct tasks that a pool is given. It grows with the program's code, not with its work. */
function taskRegistry(): (task: Task<never, unknown>) => KnownTask {
  const modules = new Map<string, Map<string, KnownTask>>();
  let count = 0;
  let last: KnownTask | undefined;
  return ({ module, name, uses }) => {
    if (last?.name === name && last.module === module) return last;
    let known = modules.get(module)?.get(name);
    if (known === undefined) {
      checkLoadable({ module, name });
      known = { id: ++count, module, name, hasUses: uses !== undefined, fatalLoads: 0 };
      modules.set(module, (modules.get(module) ?? new Map<string, KnownTask>()).set(name, known));
    }
    last = known;
    return known;
  };
}

/** As `Promise.all`, but it does not leave work running when it rejects. */
async function allOnceSettled<T>(promises: readonly Promise<T>[]): Promise<T[]> {
  await Promise.allSettled(promises);
  return Promise.all(promises);
}

/** A pool over `transport`. */
export function managedPool(
  name: string | undefined,
  settings: Omit<PoolSettings, "transport">,
  transport: Transport,
): ManagedPool {
  const announce = (): void =>
    announceUse(transport.noun, transport.noun === "thread" ? "workerPool" : "processPool");
  announce();
  const scheduler = new Scheduler({ ...settings, transport });
  const identify = taskRegistry();
  /** A run with a channel can outlive its worker, whose last values it still delivers. */
  const streamed = new PendingCalls();
  let isWatchable = false;
  const disposal = new Disposal(() => scheduler.end().then(() => streamed.idle()));

  function admit(run?: RunSettings): void {
    if (disposal.hasBegun) throw disposedError(labelOf("Pool", name));
    run?.signal?.throwIfAborted();
    announce();
    if (isWatchable || run === undefined || run.limits.maxMemoryBytes === Infinity) return;
    checkWatchable();
    isWatchable = true;
  }

  function submit<O>(task: KnownTask, input: unknown, settings: RunSettings, pin?: Pin): Promise<O> {
    let observer: RunObserver | undefined;
    const outcome = new Promise<O>((resolve, reject) => {
      const run = new Run(task, input, settings, resolve, reject);
      if (settings.onReport !== undefined || settings.channel !== undefined)
        run.observer = observer = observe(run);
      scheduler.submit(run, pin);
    });
    if (observer === undefined) return outcome;
    const followed = observer.follow(outcome);
    return settings.channel === undefined ? followed : streamed.add(followed);
  }

  function observe(run: Run): RunObserver {
    const { channel } = run.settings;
    const delivery =
      channel &&
      new Delivery(channel, {
        delivered: (count) => run.worker?.acknowledge(run, count),
        failed: (error) => scheduler.abort(run, error),
      });
    return new RunObserver(run.task.name, run.settings, delivery);
  }

  /** A pin for each living worker. At least `least` of them lead to a worker, whatever ends meanwhile. */
  function pinsForEach(least: number): Pin[] {
    return scheduler.workers.each(least).map((worker, index) => ({ worker, orReplacement: index < least }));
  }

  /** Resolves once a worker has started and has loaded `task`. */
  function prepare(pin: Pin, task?: KnownTask): Promise<unknown> {
    const { isAlive, completed, tasks } = pin.worker;
    return new Promise<void>((resolve, reject) => {
      if (isAlive && (task === undefined ? completed > 0 : tasks.isLoaded(task))) resolve();
      else
        scheduler.submit(
          task ? new Load(task, resolve, reject) : new Command(Kind.PING, resolve, reject),
          pin,
        );
    });
  }

  return {
    concurrency: settings.maxWorkers,
    run: checkedRun((task, input, run) => {
      admit(run);
      return submit(identify(task), input, run);
    }),
    async ready(tasks = []) {
      if (!Array.isArray(tasks)) throw new TypeError(`ready: tasks must be an array, got ${show(tasks)}`);
      for (const task of tasks) checkTask("ready: each task", task);
      admit();
      const known = tasks.length === 0 ? [undefined] : tasks.map(identify);
      const pins = pinsForEach(Math.max(1, settings.minWorkers));
      await allOnceSettled(pins.flatMap((pin) => known.map((task) => prepare(pin, task))));
    },
    async runOnEach<I, O>(task: Task<I, O>, input: I, options?: RunOptions): Promise<O[]> {
      const run = checkRunOnEach(task, options);
      if (run.transfer !== undefined) throw new TypeError("runOnEach: nothing can be transferred to many");
      admit(run);
      const known = identify(task);
      const runs = pinsForEach(settings.minWorkers).map((pin) => submit<O>(known, input, run, pin));
      const results = await listRun(waitHook().watcher, task, allOnceSettled(runs));
      return results.filter((result) => result !== OMITTED);
    },
    stats: () => scheduler.stats(),
    ...disposal.ownerMethods(),
  };
}
