import type { Channel } from "../channel/channel.ts";
import { checkFunction, checkOptions, checkPriority, checkSignal } from "../common/options.ts";
import { show } from "../common/text.ts";
import { listRun, waitHook } from "../internal/calls/wait-hook.ts";
import { findSanitizer } from "../platform/sanitizer.ts";
import {
  applyLimits,
  LIMIT_NAMES,
  type LimitOptions,
  type Limits,
  limitsChecker,
  NO_LIMITS,
} from "./limits.ts";
import type { OnReport, RunReport } from "./report.ts";
import { checkTask, type Task } from "./task.ts";

/** An object that can move to another thread, such as an `ArrayBuffer`, a `MessagePort` or a web stream. */
export type Transferable =
  ArrayBufferLike | NonNullable<import("node:worker_threads").WorkerOptions["transferList"]>[number];

/** The options of one run. */
// biome-ignore lint/suspicious/noExplicitAny: plain `RunOptions` must fit a run of any task
export interface RunOptions<Y = any> extends LimitOptions {
  /** Aborts the run. It rejects with the signal's reason, once the task has stopped. */
  signal?: AbortSignal | undefined;
  /**
   * What to move to the task instead of copying it. The caller loses these. A block that is only a part of such a
   * buffer is copied all the same. The task must finish with a stream before it returns.
   */
  transfer?: readonly Transferable[] | undefined;
  /**
   * Wherever runs wait in this process, a higher priority goes first, and equal ones keep their order. That
   * includes runs that a thread has been handed and has not started. Nothing is interrupted. Default: 0.
   */
  priority?: number | undefined;
  /**
   * Receives each value that a generator task yields, in order. A slow channel holds the task back.
   *
   * If the thread dies, the values that it had sent still arrive, but a process that is killed may lose those of
   * its last milliseconds. An abort or a timeout drops the undelivered ones. It aborts the `signal` of a send in
   * progress, and does not wait for it. A handle of unknown size, such as a key, counts as small toward the
   * backlog.
   */
  channel?: Channel<Y> | undefined;
  /** Called with what the run used, just before the run settles. It is not called if the task never started. */
  onReport?: ((report: RunReport) => void) | undefined;
}

/** A source of threads. A function that works in parallel takes one as a parameter. */
export interface ThreadPool {
  /** How many runs execute at once. */
  readonly concurrency: number;
  /** How many unsettled runs it accepts. If it is absent, there is no limit. */
  readonly capacity?: number | undefined;
  /**
   * Runs a task, at most once, on a clone of `input`. Do not change the input until the run settles. The run
   * settles only after the task has stopped, and reports every failure by rejecting.
   *
   * A getter in `input` may be read more than once.
   *
   * @example await pool.run(double, 21); // 42
   */
  // biome-ignore lint/suspicious/noExplicitAny: `run<I, O>` must still fit a task that yields
  run<I, O, Y = any>(task: Task<I, O, Y>, input: I, options?: RunOptions<Y>): Promise<O>;
}

/** The checked options of a run. */
export interface RunSettings {
  readonly limits: Limits;
  readonly signal: AbortSignal | undefined;
  /** Never empty. */
  readonly transfer: readonly Transferable[] | undefined;
  readonly priority: number;
  readonly channel: Channel<unknown> | undefined;
  readonly onReport: OnReport | undefined;
}

/** The settings of a run that was given no options. */
export const DEFAULT_SETTINGS: RunSettings = {
  limits: NO_LIMITS,
  signal: undefined,
  transfer: undefined,
  priority: 0,
  channel: undefined,
  onReport: undefined,
};

/**
 * Makes the check of a task and its options for the function `where`, which takes the options of `run`, less
 * those `without` and plus those `extra`. The texts for its errors are made once, since a burst checks many runs.
 */
export function runChecker(
  where: string,
  without: readonly (keyof RunOptions)[] = [],
  extra: readonly string[] = [],
): (task: unknown, options: RunOptions | undefined) => RunSettings {
  const all = ["signal", ...LIMIT_NAMES, "transfer", "priority", "channel", "onReport"] as const;
  const names = [...extra, ...all.filter((name) => !without.includes(name))];
  const [taskText, signalText, priorityText, onReportText] = ["task", "signal", "priority", "onReport"].map(
    (name) => `${where}: ${name}`,
  ) as [string, string, string, string];
  const checkLimits = limitsChecker(where);
  return (task, options) => {
    checkTask(taskText, task);
    if (options === undefined) return DEFAULT_SETTINGS;
    if (options?.channel !== undefined && without.includes("channel"))
      throw new TypeError(
        `${where} takes no channel. Pass one to run, for the values of a single generator task`,
      );
    checkOptions(where, options, names);
    const { signal, transfer, channel, onReport } = options;
    checkSignal(signalText, signal);
    if (channel !== undefined) checkFunction(`${where}: channel`, channel);
    if (onReport !== undefined) checkFunction(onReportText, onReport);
    if (transfer !== undefined && !Array.isArray(transfer))
      throw new TypeError(`${where}: transfer must be an array, got ${show(transfer)}`);
    return {
      limits: checkLimits(options),
      signal,
      transfer: transfer?.length ? [...transfer] : undefined,
      priority: checkPriority(priorityText, options.priority),
      channel,
      onReport,
    };
  };
}

const checkRun = /* @__PURE__ */ runChecker("run");

/** Options for a parent. They are a copy, since the caller may change its own while the run waits. */
export function optionsFor({
  limits,
  signal,
  transfer,
  priority,
  channel,
  onReport,
}: RunSettings): RunOptions {
  const options: RunOptions = {};
  if (signal !== undefined) options.signal = signal;
  if (transfer !== undefined) options.transfer = transfer;
  if (priority !== 0) options.priority = priority;
  if (channel !== undefined) options.channel = channel;
  if (onReport !== undefined) options.onReport = onReport;
  return applyLimits(options, limits);
}

/** It marks a `run` method and not a pool, since a user's wrapper may spread a pool and replace its `run`. */
const REPORTS = /* @__PURE__ */ Symbol.for("allokit.reports");

/** Whether `pool` and every pool under it are known to take `onReport`. A user's own pool may refuse it. */
export function supportsReports(pool: ThreadPool): boolean {
  return REPORTS in pool.run;
}

/**
 * A `run` method that checks its arguments, and rejects where `start` or the check throws. A wrapper names its
 * `parent`.
 */
export function checkedRun(
  start: <I, O>(
    task: Task<I, O>,
    input: I,
    settings: RunSettings,
    options: RunOptions | undefined,
  ) => Promise<O>,
  parent?: ThreadPool,
): ThreadPool["run"] {
  const sanitizer = findSanitizer();
  // Only the pool at the bottom lists a run, so that it is listed once.
  const hook = parent === undefined ? waitHook() : undefined;
  const run: ThreadPool["run"] = (task, input, options) => {
    try {
      sanitizer?.checkPassed(input, "run");
      const started = start(task, input, checkRun(task, options), options);
      return hook?.watcher === undefined ? started : listRun(hook.watcher, task, started);
    } catch (error) {
      return Promise.reject(error);
    }
  };
  return parent === undefined || supportsReports(parent) ? Object.defineProperty(run, REPORTS, {}) : run;
}

/** Refuses a value that is not a pool. */
export function checkPool(subject: string, value: unknown): void {
  const { run, concurrency } = Object(value) as Partial<ThreadPool>;
  if (typeof run === "function" && typeof concurrency === "number" && concurrency >= 1) return;
  throw new TypeError(`${subject} must be a ThreadPool (with run and concurrency), got ${show(value)}`);
}

/** The `concurrency` and `capacity` of a pool, leaving out a capacity that is no limit. */
export function dimensions(concurrency: number, capacity = Infinity): Omit<ThreadPool, "run"> {
  return capacity === Infinity ? { concurrency } : { concurrency, capacity };
}
