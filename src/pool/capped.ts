import { Gate } from "../internal/calls/gate.ts";
import {
  checkNamedOptions,
  countLimit,
  type NameOption,
  sizeLimit,
  timeoutLimit,
} from "../internal/options.ts";
import type { Size } from "../internal/size.ts";
import { checkedRun, checkPool, dimensions, optionsFor, type ThreadPool } from "./pool.ts";

/** The limits of a capped pool. One that is left out does not apply. */
export interface CappedPoolOptions extends NameOption {
  /** The most runs in the parent at once; the rest wait in order. With `maxQueued` alone, the parent's. */
  concurrency?: number;
  /** The most runs that wait; one more is refused. */
  maxQueued?: number;
  /** The most runs that it hands on in its whole life, whatever comes of them; one more is refused. */
  maxTasks?: number;
  /** The timeout of each task. A caller can only shorten it. */
  timeoutMs?: number;
  /** The scratch memory of each task. A caller can only lower it. */
  maxBytes?: Size;
  /** All the memory of each task, as in `run`. A caller can only lower it. */
  maxMemoryBytes?: Size;
}

const OPTIONS = ["concurrency", "maxQueued", "maxTasks", "timeoutMs", "maxBytes", "maxMemoryBytes"];

/**
 * Holds the runs that pass through to `parent` to a budget. A refusal is a `BudgetExceededError` with
 * `budget`, `limit`, `used` and `requested`, and uses up nothing.
 *
 * @example const share = cappedPool(threads, { concurrency: 2, maxQueued: 100, timeoutMs: 5000 });
 */
export function cappedPool(parent: ThreadPool, options: CappedPoolOptions): ThreadPool {
  checkPool("cappedPool: parent", parent);
  const name = checkNamedOptions("cappedPool", options, OPTIONS);
  const maxQueued = countLimit("cappedPool: maxQueued", options?.maxQueued);
  const maxCalls = countLimit("cappedPool: maxTasks", options?.maxTasks);
  const timeoutMs = timeoutLimit("cappedPool: timeoutMs", options?.timeoutMs);
  const maxBytes = sizeLimit("cappedPool: maxBytes", options?.maxBytes);
  const maxMemoryBytes = sizeLimit("cappedPool: maxMemoryBytes", options?.maxMemoryBytes);
  const concurrency =
    options?.concurrency === undefined && maxQueued !== Infinity
      ? parent.concurrency
      : countLimit("cappedPool: concurrency", options?.concurrency, 1);
  const gate = new Gate({ name, noun: "task", concurrency, maxQueued, maxCalls });
  // The queue shields the parent only if the parent accepts all that the gate lets through.
  const capacity = concurrency > (parent.capacity ?? Infinity) ? parent.capacity : concurrency + maxQueued;

  return {
    ...dimensions(Math.min(concurrency, parent.concurrency), capacity),
    run: checkedRun((task, input, settings) => {
      const tightened = optionsFor(settings);
      if (timeoutMs < settings.timeoutMs) tightened.timeoutMs = timeoutMs;
      if (maxBytes < settings.maxBytes) tightened.maxBytes = maxBytes;
      if (maxMemoryBytes < settings.maxMemoryBytes) tightened.maxMemoryBytes = maxMemoryBytes;
      return gate.admit(settings.signal, 0, () => parent.run(task, input, tightened));
    }),
  };
}
