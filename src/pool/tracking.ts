import { type CallStats, CallTracker } from "../internal/calls/call-tracker.ts";
import type { AsyncEnding } from "../internal/calls/calls.ts";
import type { LeakTracker, TrackingOptions } from "../internal/leaks.ts";
import { checkNamedOptions } from "../internal/options.ts";
import { checkedRun, checkPool, dimensions, type ThreadPool } from "./pool.ts";

/** What a tracking pool has seen. */
export interface TrackingPoolStats extends CallStats {
  /** Runs attempted, whatever came of them. */
  tasks: number;
}

/** A pool that counts, and knows which runs have not settled. Disposing it asserts, without waiting. */
export interface TrackingPool extends ThreadPool, LeakTracker, AsyncEnding {
  /** The counts so far. */
  stats(): TrackingPoolStats;
}

/**
 * Counts the runs that pass through to `parent`. A leak is a run that has not settled: most often, a
 * forgotten `await`.
 *
 * @example await using pool = trackingPool(threads, { stacks: true });
 */
export function trackingPool(parent: ThreadPool, options?: TrackingOptions): TrackingPool {
  checkPool("trackingPool: parent", parent);
  checkNamedOptions("trackingPool", options, ["stacks"]);
  const tracker = new CallTracker("trackingPool", "run", options);
  return {
    ...dimensions(parent.concurrency, parent.capacity),
    ...tracker.ownerMethods(),
    run: checkedRun((task, input, _settings, given) =>
      tracker.track(task.name, () => parent.run(task, input, given)),
    ),
    stats: () => ({ tasks: tracker.attempts, ...tracker.stats() }),
  };
}
