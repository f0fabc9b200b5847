import { heapAllocator } from "../allocator/heap.ts";
import { trackingAllocator } from "../allocator/tracking.ts";
import { trackingChannel } from "../channel/tracking.ts";
import { type Budget, describeOverrun, overruns, parseBudget, type Usage } from "../internal/budget.ts";
import { BudgetExceededError } from "../internal/errors.ts";
import type { TrackingOptions } from "../internal/leaks.ts";
import { checkFunction, checkOptions } from "../internal/options.ts";
import { plural } from "../internal/text.ts";
import { openInlinePool } from "../pool/inline.ts";
import { trackingPool } from "../pool/tracking.ts";
import type { Resources, TestResources } from "./resources.ts";

/** What `measure` resolves to. */
export interface Measurement<T> {
  result: T;
  usage: Usage;
}

/** Resources to measure on, and the end of the pool among them if that is a default. */
export interface Parents extends Resources {
  /** Closes the default pool's `perThread` values once its runs have settled. The pool stays usable. */
  close(): Promise<void>;
}

/** Fills in the heap, an inline pool and a channel that discards. */
export function withDefaults(given: Partial<Resources> = {}): Parents {
  const { pool, closeValues } = given.pool
    ? { pool: given.pool, closeValues: async () => {} }
    : openInlinePool();
  const channel = given.channel ?? (async () => {});
  return { allocator: given.allocator ?? heapAllocator(), pool, channel, close: closeValues };
}

/** Puts a tracker over each resource. `options` are those of the allocator's. */
export function trackResources(parents: Resources, options?: TrackingOptions): TestResources {
  return {
    allocator: trackingAllocator(parents.allocator, options),
    pool: trackingPool(parents.pool, { stacks: true }),
    channel: trackingChannel(parents.channel, { stacks: true }),
  };
}

/** What the trackers have counted so far. */
export function usageOf({ allocator, pool, channel }: TestResources): Usage {
  const { peakBytes, totalBytes, allocations, liveBytes: leakedBytes } = allocator.stats();
  const { tasks, peakPending: peakTasks } = pool.stats();
  const { messages } = channel.stats();
  return { peakBytes, totalBytes, allocations, tasks, peakTasks, messages, leakedBytes };
}

/**
 * Calls `fn` with tracked resources, and counts what it uses until it settles. Under the trackers lie
 * `parents`: by default the heap, an inline pool and a channel that discards.
 *
 * @example const { result, usage } = await measure(({ allocator }) => parse(allocator, text));
 */
export async function measure<T>(
  fn: (resources: Resources) => T,
  parents?: Partial<Resources>,
): Promise<Measurement<Awaited<T>>> {
  checkFunction("measure: fn", fn);
  checkOptions("measure", parents, ["allocator", "pool", "channel"]);
  const resources = withDefaults(parents);
  const trackers = trackResources(resources);
  try {
    return { result: await fn({ ...trackers }), usage: usageOf(trackers) };
  } finally {
    await resources.close();
  }
}

/**
 * Holds a usage to upper bounds. Exactly the limit fits.
 *
 * @example assertWithin(usage, { peakBytes: "4 KiB", allocations: 1, leakedBytes: 0 });
 * @throws {BudgetExceededError} With every line that is over, and by how much.
 */
export function assertWithin(usage: Usage, budget: Budget): void {
  const over = overruns(usage, parseBudget("assertWithin: budget", budget));
  if (over.length === 0) return;
  throw new BudgetExceededError(
    [`Over budget on ${plural(over.length, "line")}`, ...over.map(describeOverrun)].join("\n  "),
  );
}
