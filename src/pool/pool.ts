import { checkOptions, checkSignal } from "../internal/options.ts";
import { show } from "../internal/text.ts";
import {
  applyLimits,
  checkLimits,
  LIMIT_NAMES,
  type LimitOptions,
  type Limits,
  NO_LIMITS,
} from "./limits.ts";
import { checkTask, type Task } from "./task.ts";

/** What can be moved to another thread: an `ArrayBuffer`, a `MessagePort`, a `FileHandle`, a web stream. */
export type Transferable =
  ArrayBufferLike | NonNullable<import("node:worker_threads").WorkerOptions["transferList"]>[number];

/** The options of one run. */
export interface RunOptions extends LimitOptions {
  /** Aborts the run. It rejects with the signal's reason, once the task has stopped. */
  signal?: AbortSignal;
  /** What to move to the task instead of copying it. The caller loses these. */
  transfer?: readonly Transferable[];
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
  run<I, O>(task: Task<I, O>, input: I, options?: RunOptions): Promise<O>;
}

/** The checked options of a run. */
export interface RunSettings {
  readonly limits: Limits;
  readonly signal: AbortSignal | undefined;
  /** Never empty. */
  readonly transfer: readonly Transferable[] | undefined;
}

const RUN_OPTIONS = /* @__PURE__ */ ["signal", "transfer"].concat(LIMIT_NAMES);

/** The settings of a run that was given no options. */
export const DEFAULT_SETTINGS: RunSettings = { limits: NO_LIMITS, signal: undefined, transfer: undefined };

/** Checks the arguments of `run`, or of another function that takes some of its options. */
export function checkRun(
  task: unknown,
  options: RunOptions | undefined,
  where = "run",
  names = RUN_OPTIONS,
): RunSettings {
  checkTask(`${where}: task`, task);
  if (options === undefined) return DEFAULT_SETTINGS;
  checkOptions(where, options, names);
  const { signal, transfer } = options;
  checkSignal(`${where}: signal`, signal);
  if (transfer !== undefined && !Array.isArray(transfer)) {
    throw new TypeError(`${where}: transfer must be an array, got ${show(transfer)}`);
  }
  return {
    limits: checkLimits(where, options),
    signal,
    transfer: transfer?.length ? [...transfer] : undefined,
  };
}

/** Options for a parent. They are a copy, since the caller may change its own while the run waits. */
export function optionsFor({ limits, signal, transfer }: RunSettings): RunOptions {
  const options: RunOptions = {};
  if (signal !== undefined) options.signal = signal;
  if (transfer !== undefined) options.transfer = transfer;
  return applyLimits(options, limits);
}

/** A `run` method that checks its arguments, and rejects where `start` or the check throws. */
export function checkedRun(
  start: <I, O>(
    task: Task<I, O>,
    input: I,
    settings: RunSettings,
    options: RunOptions | undefined,
  ) => Promise<O>,
): ThreadPool["run"] {
  return (task, input, options) => {
    try {
      return start(task, input, checkRun(task, options), options);
    } catch (error) {
      return Promise.reject(error);
    }
  };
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
