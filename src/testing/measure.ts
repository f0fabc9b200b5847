import { heapAllocator } from "../allocator/heap.ts";
import { trackingChannel } from "../channel/tracking.ts";
import { BudgetExceededError } from "../common/errors.ts";
import { checkFunction, checkOptions } from "../common/options.ts";
import { plural } from "../common/text.ts";
import type { TrackingOptions } from "../common/tracking.ts";
import { openInlinePool } from "../pool/inline.ts";
import { supportsReports } from "../pool/pool.ts";
import type { RunReport } from "../pool/report.ts";
import { ScratchArena } from "../pool/scratch-arena.ts";
import { trackingPool } from "../pool/tracking.ts";
import { type Budget, describeOverrun, overruns, parseBudget, type Usage } from "./budget.ts";
import { checkParents, type Resources, type TestResources } from "./resources.ts";
import { UsageTracker } from "./usage-tracker.ts";

/** The result of a measured function, and what it used. */
export interface Measurement<T> {
  result: T;
  usage: Usage;
}

/** Resources to measure on. The two methods do nothing to a pool that the user gave. */
export interface Parents extends Resources {
  /** Makes the default pool keep all of its scratch memory between tasks. */
  retainScratch(): void;
  /** Closes the default pool's `perThread` values once its runs have settled. The pool stays usable. */
  close(): Promise<void>;
}

/** Fills in the heap, an inline pool and a channel that discards. */
export function withDefaults(given: Partial<Resources> = {}): Parents {
  const { pool, scratch, closeValues } = openInlinePool();
  return {
    allocator: given.allocator ?? heapAllocator(),
    pool: given.pool ?? pool,
    channel: given.channel ?? (async () => {}),
    retainScratch() {
      if (scratch instanceof ScratchArena) scratch.retainBytes = Infinity;
    },
    close: closeValues,
  };
}

/**
 * Puts a tracker over each resource, with `options` for the allocator's. That one also counts the scratch
 * memory of each task, whose peak `onTaskMemory` is told.
 */
export function trackResources(
  parents: Resources,
  options?: TrackingOptions,
  onTaskMemory?: (peakBytes: number) => void,
): TestResources & { allocator: UsageTracker } {
  const allocator = new UsageTracker(parents.allocator, options);
  const onReport = ({ task, scratch }: RunReport): void => {
    if (scratch === undefined || scratch.allocations === 0) return;
    allocator.addTask(task, scratch);
    onTaskMemory?.(scratch.peakBytes);
  };
  return {
    allocator,
    pool: trackingPool(parents.pool, { stacks: true, ...(supportsReports(parents.pool) && { onReport }) }),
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
 * Calls a function with tracked resources, and counts what it uses until it settles.
 *
 * The counts include the scratch memory of its tasks. `parents` replaces the default resources, which
 * are the heap, an inline pool and a channel that discards messages.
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
  checkParents("measure", resources);
  const trackers = trackResources(resources);
  try {
    return { result: await fn({ ...trackers }), usage: usageOf(trackers) };
  } finally {
    await resources.close();
  }
}

/**
 * Throws if a usage is over its budget. A count may equal its limit.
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
