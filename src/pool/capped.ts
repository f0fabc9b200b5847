import { checkNamedOptions, countLimit, type NameOption } from "../common/options.ts";
import { Gate } from "../internal/calls/gate.ts";
import { nowMs } from "../platform/clock.ts";
import { applyLimits, LIMIT_NAMES, type LimitOptions, limitsChecker } from "./limits.ts";
import { checkedRun, checkPool, dimensions, optionsFor, type RunOptions, type ThreadPool } from "./pool.ts";
import type { OnReport } from "./report.ts";

/** The options of `cappedPool`. The limits on time and memory apply to each run, and a caller can only tighten them. */
export interface CappedPoolOptions extends NameOption, LimitOptions {
  /**
   * The most runs that may be in the parent at once. The others wait, by priority and then in order. If you give
   * only `maxQueued`, this is the parent's `concurrency`.
   */
  concurrency?: number | undefined;
  /** The most runs that may wait. Further runs are refused. */
  maxQueued?: number | undefined;
  /** The most runs that it passes on in its whole life, failed ones included. Further runs are refused. */
  maxTasks?: number | undefined;
}

/** Adds the time until `start` is called to the `queuedMs` of the run's report. */
function countingWait<T>(options: RunOptions, onReport: OnReport, start: () => T): () => T {
  const sinceMs = nowMs();
  return () => {
    const waitedMs = nowMs() - sinceMs;
    options.onReport = (report) => onReport({ ...report, queuedMs: report.queuedMs + waitedMs });
    return start();
  };
}

/**
 * Wraps a pool to limit the number, concurrency, time and memory of its runs. A refused run rejects with a
 * `BudgetExceededError` that has `budget`, `limit`, `used` and `requested`. It counts toward no limit.
 *
 * @example const share = cappedPool(threads, { concurrency: 2, maxQueued: 100, timeoutMs: 5000 });
 */
export function cappedPool(parent: ThreadPool, options: CappedPoolOptions): ThreadPool {
  checkPool("cappedPool: parent", parent);
  const name = checkNamedOptions("cappedPool", options, [
    "concurrency",
    "maxQueued",
    "maxTasks",
    ...LIMIT_NAMES,
  ]);
  const maxQueued = countLimit("cappedPool: maxQueued", options?.maxQueued);
  const maxCalls = countLimit("cappedPool: maxTasks", options?.maxTasks);
  const limits = limitsChecker("cappedPool")(options);
  const concurrency =
    options?.concurrency === undefined && maxQueued !== Infinity
      ? parent.concurrency
      : countLimit("cappedPool: concurrency", options?.concurrency, 1);
  const gate = new Gate({ name, isCap: true, noun: "task", concurrency, maxQueued, maxCalls });
  // The queue shields the parent only if the parent accepts all that the gate lets through.
  const capacity = concurrency > (parent.capacity ?? Infinity) ? parent.capacity : concurrency + maxQueued;

  return {
    ...dimensions(Math.min(concurrency, parent.concurrency), capacity),
    run: checkedRun((task, input, settings) => {
      const tightened = applyLimits(optionsFor(settings), limits, settings.limits);
      const { signal, priority, onReport } = settings;
      const start = () => parent.run(task, input, tightened);
      return gate.admit(
        signal,
        0,
        onReport === undefined ? start : countingWait(tightened, onReport, start),
        priority,
      );
    }, parent),
  };
}
