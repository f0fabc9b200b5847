import { checkNamedOptions, checkShare, countLimit, type NameOption } from "../common/options.ts";
import { show } from "../common/text.ts";
import { AttachedFields } from "../internal/attached-fields.ts";
import { Gate } from "../internal/calls/gate.ts";
import { nowMs } from "../platform/clock.ts";
import { applyLimits, LIMIT_NAMES, type LimitOptions, type Limits, limitsChecker } from "./limits.ts";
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
  /**
   * Makes it a branch of its parent, which must be a `cappedPool` with a `concurrency`, or a branch. When runs of several
   * branches wait, the next thread goes to the one that has fewest runs for its share.
   *
   * Other branches may have every thread, so a branch's `capacity` is its `maxQueued`. `parallelMap` keeps to that,
   * so make it at least the number of threads.
   */
  share?: number | undefined;
}

/** What a branch needs of a cap. Its runs pass the cap's gate and limits, and then go straight to `base`. */
interface CapParts {
  readonly gate: Gate;
  readonly limits: Limits;
  readonly base: ThreadPool;
}

/** It marks a `run` method and not a pool, since a user's wrapper may spread a pool and replace its `run`. */
class CappedRun extends AttachedFields {
  readonly #parts: CapParts;

  constructor(run: ThreadPool["run"], parts: CapParts) {
    super(run);
    this.#parts = parts;
  }

  static partsOf(pool: ThreadPool): CapParts {
    const { run } = pool;
    if (#parts in run && run.#parts.gate.concurrency !== Infinity) return run.#parts;
    throw new TypeError(
      `cappedPool: with a share, the parent must be a cappedPool that has a concurrency or a share, got ${show(pool)}`,
    );
  }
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
    "share",
    ...LIMIT_NAMES,
  ]);
  const maxQueued = countLimit("cappedPool: maxQueued", options?.maxQueued);
  const maxCalls = countLimit("cappedPool: maxTasks", options?.maxTasks);
  const share = options?.share === undefined ? undefined : checkShare("cappedPool: share", options.share);
  const above = share === undefined ? undefined : CappedRun.partsOf(parent);
  const own = limitsChecker("cappedPool")(options);
  const limits = above === undefined ? own : applyLimits({ ...above.limits }, own, above.limits);
  const base = above?.base ?? parent;
  const concurrency =
    options?.concurrency === undefined && maxQueued !== Infinity
      ? parent.concurrency
      : countLimit("cappedPool: concurrency", options?.concurrency, 1);
  const gate = new Gate(
    { name, isCap: true, noun: "task", concurrency, maxQueued, maxCalls },
    above && { parent: above.gate, share: share as number },
  );
  // The queue shields the parent only if the parent accepts all that the gate lets through. And other branches may
  // have every thread, so a branch can count only on its queue.
  const accepted = above === undefined ? concurrency + maxQueued : Math.max(1, maxQueued);
  const capacity = gate.concurrency > (base.capacity ?? Infinity) ? base.capacity : accepted;
  const run = checkedRun((task, input, settings) => {
    const tightened = applyLimits(optionsFor(settings), limits, settings.limits);
    const { signal, priority, onReport } = settings;
    const start = () => base.run(task, input, tightened);
    return gate.admit(
      signal,
      0,
      onReport === undefined ? start : countingWait(tightened, onReport, start),
      priority,
    );
  }, base);
  new CappedRun(run, { gate, limits, base });
  return { ...dimensions(Math.min(concurrency, parent.concurrency), capacity), run };
}
