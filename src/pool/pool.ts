import type { Channel } from "../channel/channel.ts";
import { checkFunction, checkOptions, checkPriority, checkSignal } from "../internal/options.ts";
import { show } from "../internal/text.ts";
import {
  applyLimits,
  checkLimits,
  LIMIT_NAMES,
  type LimitOptions,
  type Limits,
  NO_LIMITS,
} from "./limits.ts";
import type { OnReport, RunReport } from "./report.ts";
import { checkTask, type Task } from "./task.ts";

/** What can be moved to another thread: an `ArrayBuffer`, a `MessagePort`, a `FileHandle`, a web stream. */
export type Transferable =
  ArrayBufferLike | NonNullable<import("node:worker_threads").WorkerOptions["transferList"]>[number];

/** The options of one run. */
// biome-ignore lint/suspicious/noExplicitAny: plain `RunOptions` must fit a run of any task
export interface RunOptions<Y = any> extends LimitOptions {
  /** Aborts the run. It rejects with the signal's reason, once the task has stopped. */
  signal?: AbortSignal;
  /** What to move to the task instead of copying it. The caller loses these. */
  transfer?: readonly Transferable[];
  /** Wherever runs wait in this process, a higher priority goes first. Nothing is interrupted. Default: 0. */
  priority?: number;
  /** Is sent each value that a generator task yields, in order. A slow channel holds the task back. */
  channel?: Channel<Y>;
  /** Is told what the run used, just before the run settles. It is not called if the task never started. */
  onReport?: (report: RunReport) => void;
}

/** A source of threads. A function that works in parallel takes one as a parameter. */
export interface ThreadPool {
  /** How many runs execute at once. */
  readonly concurrency: number;
  /** How many unsettled runs it accepts. Absent means no limit. */
  readonly capacity?: number;
  /**
   * Runs `task` at most once on a clone of `input`, which the caller leaves alone meanwhile. It
   * settles only once the task has stopped, and reports every failure by rejecting.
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

/** The names of `RunOptions`, for a function that takes all but some. */
export function runOptionsWithout(...names: readonly (keyof RunOptions)[]): string[] {
  const all = ["signal", ...LIMIT_NAMES, "transfer", "priority", "channel", "onReport"] as const;
  return all.filter((name) => !names.includes(name));
}

const RUN_OPTIONS = /* @__PURE__ */ runOptionsWithout();

/** The settings of a run that was given no options. */
export const DEFAULT_SETTINGS: RunSettings = {
  limits: NO_LIMITS,
  signal: undefined,
  transfer: undefined,
  priority: 0,
  channel: undefined,
  onReport: undefined,
};

/** Checks the arguments of `run`, or of another function that takes some of its options. */
export function checkRun(
  task: unknown,
  options: RunOptions | undefined,
  where = "run",
  names = RUN_OPTIONS,
): RunSettings {
  checkTask(`${where}: task`, task);
  if (options === undefined) return DEFAULT_SETTINGS;
  if (options?.channel !== undefined && !names.includes("channel"))
    throw new TypeError(
      `${where} takes no channel. Pass one to run, for the values of a single generator task`,
    );
  checkOptions(where, options, names);
  const { signal, transfer, channel, onReport } = options;
  if (channel !== undefined) checkFunction(`${where}: channel`, channel);
  if (onReport !== undefined) checkFunction(`${where}: onReport`, onReport);
  checkSignal(`${where}: signal`, signal);
  if (transfer !== undefined && !Array.isArray(transfer)) {
    throw new TypeError(`${where}: transfer must be an array, got ${show(transfer)}`);
  }
  return {
    limits: checkLimits(where, options),
    signal,
    transfer: transfer?.length ? [...transfer] : undefined,
    priority: checkPriority(`${where}: priority`, options.priority),
    channel,
    onReport,
  };
}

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
  const run: ThreadPool["run"] = (task, input, options) => {
    try {
      return start(task, input, checkRun(task, options), options);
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
