import { checkFunction, checkNamedOptions } from "../common/options.ts";
import type { LeakTracker, TrackingOptions } from "../common/tracking.ts";
import { type CallStats, CallTracker } from "../internal/calls/call-tracker.ts";
import type { AsyncEnding } from "../internal/calls/calls.ts";
import { copyPlain } from "../internal/serialize/plain.ts";
import {
  checkedRun,
  checkPool,
  dimensions,
  optionsFor,
  type RunOptions,
  type RunSettings,
  type ThreadPool,
} from "./pool.ts";
import { type OnReport, type RunReport, sendReport } from "./report.ts";

/** The options of `trackingPool`. */
export interface TrackingPoolOptions extends TrackingOptions {
  /** Called with what each run used, just before that run settles. */
  onReport?: ((report: RunReport) => void) | undefined;
}

/** The counts of a tracking pool. */
export interface TrackingPoolStats extends CallStats {
  /** How many runs were attempted, failed ones included. */
  tasks: number;
}

/** A pool that counts its runs and reports leaks. Disposal does not wait, and fails if a run has not settled. */
export interface TrackingPool extends ThreadPool, LeakTracker, AsyncEnding {
  /** The counts so far. */
  stats(): TrackingPoolStats;
}

/** The run's options, with `listener` told of its report as well. Each is given its own copy. */
function withListener(settings: RunSettings, listener: OnReport): RunOptions {
  const { onReport } = settings;
  const options = optionsFor(settings);
  options.onReport =
    onReport === undefined
      ? listener
      : (report) => {
          sendReport(listener, copyPlain(report) as RunReport);
          return onReport(report);
        };
  return options;
}

/**
 * Wraps a pool to count its runs and report leaks. A leak is a run that has not settled, most often because of
 * a forgotten `await`.
 *
 * @example await using pool = trackingPool(threads, { stacks: true });
 */
export function trackingPool(parent: ThreadPool, options?: TrackingPoolOptions): TrackingPool {
  checkPool("trackingPool: parent", parent);
  checkNamedOptions("trackingPool", options, ["stacks", "onReport"]);
  const onReport = options?.onReport;
  if (onReport !== undefined) checkFunction("trackingPool: onReport", onReport);
  const tracker = new CallTracker("trackingPool", "run", options);
  return {
    ...dimensions(parent.concurrency, parent.capacity),
    ...tracker.ownerMethods(),
    run: checkedRun((task, input, settings, given) => {
      const passed = onReport === undefined ? given : withListener(settings, onReport);
      return tracker.track(task.name, () => parent.run(task, input, passed));
    }, parent),
    stats: () => ({ tasks: tracker.attempts, ...tracker.stats() }),
  };
}
