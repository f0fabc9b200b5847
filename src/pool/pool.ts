import { checkOptions, checkSignal, sizeLimit, timeoutLimit } from "../internal/options.ts";
import type { Size } from "../internal/size.ts";
import { show } from "../internal/text.ts";
import { checkTask, type Task } from "./task.ts";

/** What can be moved to another thread: an `ArrayBuffer`, a `MessagePort`, a `FileHandle`, a web stream. */
export type Transferable =
  ArrayBufferLike | NonNullable<import("node:worker_threads").WorkerOptions["transferList"]>[number];

/** The limits and signal of one run. */
export interface RunOptions {
  /** Aborts the run. It rejects with the signal's reason, once the task has stopped. */
  signal?: AbortSignal;
  /** How long the task may run, counted from its start: waiting and loading are free. */
  timeoutMs?: number;
  /** The most that the task's scratch allocator may have handed out and not reclaimed. */
  maxBytes?: Size;
  /**
   * The most memory of any kind that the task may hold, whoever allocates it. Its input is free. Past
   * it the task is stopped, with `ERR_OUT_OF_MEMORY`. It is measured, so leave it twice the room needed.
   */
  maxMemoryBytes?: Size;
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

/** The checked options of a run. A limit that does not apply is `Infinity`. */
export interface RunSettings {
  readonly signal: AbortSignal | undefined;
  readonly timeoutMs: number;
  readonly maxBytes: number;
  readonly maxMemoryBytes: number;
  /** Never empty. */
  readonly transfer: readonly Transferable[] | undefined;
}

const RUN_OPTIONS = ["signal", "timeoutMs", "maxBytes", "maxMemoryBytes", "transfer"];

/** The settings of a run that was given no options. */
export const NO_LIMITS: RunSettings = {
  signal: undefined,
  timeoutMs: Infinity,
  maxBytes: Infinity,
  maxMemoryBytes: Infinity,
  transfer: undefined,
};

/** Checks the arguments of `run`. */
export function checkRun(task: unknown, options: RunOptions | undefined, where = "run"): RunSettings {
  checkTask("run: task", task);
  if (options === undefined) return NO_LIMITS;
  checkOptions(where, options, RUN_OPTIONS);
  const { signal, transfer } = options;
  checkSignal("run: signal", signal);
  if (transfer !== undefined && !Array.isArray(transfer)) {
    throw new TypeError(`run: transfer must be an array, got ${show(transfer)}`);
  }
  return {
    signal,
    timeoutMs: timeoutLimit("run: timeoutMs", options.timeoutMs),
    maxBytes: sizeLimit("run: maxBytes", options.maxBytes),
    maxMemoryBytes: sizeLimit("run: maxMemoryBytes", options.maxMemoryBytes),
    transfer: transfer?.length ? [...transfer] : undefined,
  };
}

/** Options for a parent. They are a copy, since the caller may change its own while the run waits. */
export function optionsFor({
  signal,
  timeoutMs,
  maxBytes,
  maxMemoryBytes,
  transfer,
}: RunSettings): RunOptions {
  const options: RunOptions = {};
  if (signal !== undefined) options.signal = signal;
  if (timeoutMs !== Infinity) options.timeoutMs = timeoutMs;
  if (maxBytes !== Infinity) options.maxBytes = maxBytes;
  if (maxMemoryBytes !== Infinity) options.maxMemoryBytes = maxMemoryBytes;
  if (transfer !== undefined) options.transfer = transfer;
  return options;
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
