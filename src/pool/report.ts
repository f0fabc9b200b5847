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
