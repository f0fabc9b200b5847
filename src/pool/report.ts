import type { ScratchUsage } from "../allocator/arena/scratch.ts";
import { messageOf, show } from "../common/text.ts";
import { ignore, isThenable } from "../internal/calls/calls.ts";
import { warn } from "../internal/warn.ts";

/** What one run used. `onReport` is given it just before the run settles. */
export interface RunReport {
  /** The task's name. */
  task: string;
  /** Whether the run rejects. */
  failed: boolean;
  /** The time from the call of `run` to the start of the task, which includes loading its module. */
  queuedMs: number;
  /** The time from the start of the task to its end. */
  runMs: number;
  /** What the task took from `context.allocator`. It is absent if the thread died, and on a `redisPool`. */
  scratch?: ScratchUsage;
  /**
   * The most memory that the task was seen to hold, without garbage. It is present if the pool enforced
   * `maxMemoryBytes` on the run. It is sampled, so allow twice the largest figure of several runs.
   *
   * - It is present even if the task threw or its thread died. It always covers what a task holds when it ends. For
   *   a run that its limit stopped, it is at least the error's `used`. It may be off by 2 MiB, and under 1 MiB it
   *   may include garbage.
   * - It may miss a peak of under 20 ms, or longer on a busy machine or with millions of objects. Sampling gets
   *   about a fifth of the thread's time, or more while the task keeps growing. So do the collections around each
   *   run.
   * - In a burst of short runs whose collections need more than a second, only some runs get one. The others
   *   include their garbage, and up to 16 MiB of what earlier tasks kept or dropped.
   */
  peakMemoryBytes?: number;
}

/** Is told what a run used. */
export type OnReport = (report: RunReport) => void;

function warnOfFailure({ task }: RunReport, cause: unknown): void {
  warn(new Error(`onReport failed for task ${show(task)}: ${messageOf(cause)}`, { cause }));
}

/** Calls a user's `onReport`. If that throws or rejects, the error becomes a warning. */
export function sendReport(onReport: OnReport, report: RunReport): void {
  try {
    const returned: unknown = onReport(report);
    if (isThenable(returned)) returned.then(ignore, warnOfFailure.bind(undefined, report));
  } catch (error) {
    warnOfFailure(report, error);
  }
}
