// What `workerPool` and `processPool` show their users.
import { type AsyncEnding, asyncEnding } from "../internal/calls/calls.ts";
import { disposedError } from "../internal/errors.ts";
import { checkCount, checkDelay, countLimit } from "../internal/options.ts";
import { builtin } from "../internal/platform/node.ts";
import { labelOf, show } from "../internal/text.ts";
import { errorHandler, type PerThreadOptions } from "../pool/per-thread.ts";
import { checkedRun, checkRun, type RunOptions, type RunSettings, type ThreadPool } from "../pool/pool.ts";
import { checkTask, type Task } from "../pool/task.ts";
import { Kind } from "./job-kind.ts";
import { checkWatchable } from "./memory-limit/interrupt.ts";
import { checkLoadable } from "./recursion-guard.ts";
import type { Transport } from "./scheduler/pool-endpoint.ts";
import { chore, type KnownTask, NO_TASK, OMITTED, Run } from "./scheduler/run.ts";
import { Scheduler } from "./scheduler/scheduler.ts";
import type { Member } from "./scheduler/worker-handle.ts";
import type { CrewSettings, WorkerPoolStats } from "./scheduler/worker-set.ts";

/** The options that pools of threads and of processes share. "Thread" stands for either. */
export interface LifeOptions extends PerThreadOptions {
  /** How long a thread may be idle before it ends; `Infinity` for ever. Default: 30 s. */
  idleMs?: number;
  /** How long an aborted or timed-out task has to stop before its thread is ended. Default: 100 ms. */
  graceMs?: number;
  /** How many tasks a thread runs before a fresh one takes its place. Default: no limit. */
  recycleAfter?: number;
  /** Each thread's `process.env`, in place of a copy of this one's. */
  env?: Readonly<Record<string, string | undefined>>;
  /** Each thread's Node flags, in place of this one's. */
  execArgv?: readonly string[];
}

/** A pool of real threads. Disposal finishes the work that it has accepted, then ends them. */
export interface WorkerPool extends ThreadPool, AsyncEnding {
  /** What the pool is doing. */
  stats(): WorkerPoolStats;
}

/** What `workerPool` and `processPool` return: a pool whose threads can be reached one by one. */
export interface ManagedPool extends WorkerPool {
  /** Starts the minimum of threads, and at least one, and loads `tasks` on each that is alive. */
  ready(tasks?: readonly Task<never, unknown>[]): Promise<void>;
  /**
   * Runs `task` once on each thread that is alive, after the runs which that has been dealt. A thread
   * that ends first gives no result. If any fails, it rejects once all have settled.
   */
  runOnEach<I, O>(task: Task<I, O>, input: I, options?: Omit<RunOptions, "transfer">): Promise<O[]>;
}

/** The names of `LifeOptions`. */
export const LIFE_OPTIONS = ["idleMs", "graceMs", "recycleAfter", "data", "env", "execArgv", "onError"];

/** How threads are launched: copies, since the caller may change its own before one starts. */
export interface Launch {
  readonly env: Record<string, string | undefined> | undefined;
  readonly execArgv: string[] | undefined;
}

/** Checks `env` and `execArgv`. */
export function launchOf(where: string, { env, execArgv }: LifeOptions): Launch {
  if (env !== undefined && (typeof env !== "object" || env === null || Array.isArray(env)))
    throw new TypeError(`${where}: env must be an object of strings, got ${show(env)}`);
  if (
    execArgv !== undefined &&
    !(Array.isArray(execArgv) && execArgv.every((flag) => typeof flag === "string"))
  )
    throw new TypeError(`${where}: execArgv must be an array of strings, got ${show(execArgv)}`);
  const variables = env && Object.entries(env).filter(([, value]) => value !== undefined);
  return { env: variables && Object.fromEntries(variables), execArgv: execArgv && [...execArgv] };
}

/** Checks what the scheduler needs. `most` and `least` are the pool's own names for its size. */
export function settingsOf<K extends string>(
  where: string,
  options: LifeOptions & Partial<Record<K, number>>,
  [most, least]: readonly [K, K],
): Omit<CrewSettings, "transport"> {
  const { idleMs = 30_000, graceMs = 100, [least]: min = 0 } = options;
  const minMembers = checkCount(`${where}: ${least}`, min, 0);
  const { [most]: max = Math.max(minMembers, builtin("os").availableParallelism()) } = options;
  const maxMembers = checkCount(`${where}: ${most}`, max, 1);
  if (minMembers > maxMembers)
    throw new RangeError(`${where}: ${least} must be at most ${most} (${maxMembers}), got ${minMembers}`);
  return {
    maxMembers,
    minMembers,
    idleMs: checkDelay(`${where}: idleMs`, idleMs),
    graceMs: checkDelay(`${where}: graceMs`, graceMs),
    recycleAfter: countLimit(`${where}: recycleAfter`, options.recycleAfter, 1),
    onError: errorHandler(where, options),
  };
}

/** Numbers the distinct tasks that a pool is given. It grows with the program's code, not with its work. */
function taskRegistry(): (task: Task<never, unknown>) => KnownTask {
  const modules = new Map<string, Map<string, KnownTask>>();
  let count = 0;
  let last = NO_TASK;
  return ({ module, name, uses }) => {
    if (last.name === name && last.module === module) return last;
    let known = modules.get(module)?.get(name);
    if (known === undefined) {
      checkLoadable({ module, name });
      known = { id: ++count, module, name, opens: uses !== undefined };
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
  settings: Omit<CrewSettings, "transport">,
  transport: Transport,
): ManagedPool {
  const scheduler = new Scheduler({ ...settings, transport });
  const identify = taskRegistry();
  let disposal: Promise<void> | undefined;

  function admit(run?: RunSettings): void {
    if (disposal !== undefined) throw disposedError(labelOf("Pool", name));
    run?.signal?.throwIfAborted();
    if (run !== undefined && run.maxMemoryBytes !== Infinity) checkWatchable();
  }

  function submit<O>(task: KnownTask, input: unknown, run: RunSettings, home?: Member): Promise<O> {
    return new Promise((resolve, reject) =>
      scheduler.submit(new Run(task, input, run, resolve, reject), home),
    );
  }

  function load(task: KnownTask, home: Member | undefined): Promise<void> {
    return new Promise((resolve, reject) => {
      if (home === undefined) scheduler.submit(chore(Kind.LOAD, task, resolve, reject));
      else if (home.loads.isWarm(task) || (task === NO_TASK && home.completed > 0)) resolve();
      else scheduler.submit(home.loads.order(task, resolve, reject), home);
    });
  }

  return {
    concurrency: settings.maxMembers,
    run: checkedRun((task, input, run) => {
      admit(run);
      return submit(identify(task), input, run);
    }),
    async ready(tasks = []) {
      if (!Array.isArray(tasks)) throw new TypeError(`ready: tasks must be an array, got ${show(tasks)}`);
      for (const task of tasks) checkTask("ready: each task", task);
      admit();
      const known = tasks.length === 0 ? [NO_TASK] : tasks.map(identify);
      const alive = scheduler.crew.alive(Math.max(1, settings.minMembers));
      // If every place is taken by a thread on its way out, the loads go to whichever comes next.
      const homes = alive.length > 0 ? alive : [undefined];
      await allOnceSettled(homes.flatMap((home) => known.map((task) => load(task, home))));
    },
    async runOnEach<I, O>(task: Task<I, O>, input: I, options?: RunOptions): Promise<O[]> {
      const run = checkRun(task, options, "runOnEach");
      if (run.transfer !== undefined) throw new TypeError("runOnEach: nothing can be transferred to many");
      admit(run);
      const known = identify(task);
      const results = await allOnceSettled(
        scheduler.crew.alive().map((home) => submit<O>(known, input, run, home)),
      );
      return results.filter((result) => result !== OMITTED);
    },
    stats: () => scheduler.stats(),
    ...asyncEnding(() => {
      disposal ??= scheduler.end();
      return disposal;
    }),
  };
}
