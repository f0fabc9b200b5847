import { heapAllocator } from "../allocator/heap.ts";
import { trackingChannel } from "../channel/tracking.ts";
import { openInlinePool } from "../pool/inline.ts";
import { supportsReports } from "../pool/pool.ts";
import type { RunReport } from "../pool/report.ts";
import { ScratchArena } from "../pool/scratch-arena.ts";
import { trackingPool } from "../pool/tracking.ts";
import type { Usage } from "./budget.ts";
import { discard, type Optional, type Resources, type TestResources } from "./resources.ts";
import { type OnStep, UsageTracker } from "./usage-tracker.ts";

/**
 * What a budget measures on. The testing resources would not do: their guard bytes and quarantine would count
 * against a parent, and their checks would be timed.
 */
export class Meter {
  /** The resources that were given, and otherwise the heap, an inline pool and a channel that discards. */
  readonly parents: Resources;
  readonly #inline = openInlinePool();

  constructor({ allocator, pool, channel }: Optional<Resources> = {}) {
    this.parents = {
      allocator: allocator ?? heapAllocator(),
      pool: pool ?? this.#inline.pool,
      channel: channel ?? discard,
    };
  }

  /** Puts a new tracker over each parent. The allocator's also counts the scratch memory of each task. */
  track(onStep?: OnStep): TestResources & { allocator: UsageTracker } {
    const { pool, channel } = this.parents;
    const allocator = new UsageTracker(this.parents.allocator, onStep);
    const onReport = ({ task, scratch }: RunReport): void => {
      if (scratch !== undefined && scratch.allocations > 0) allocator.addTask(task, scratch);
    };
    return {
      allocator,
      pool: trackingPool(pool, { stacks: true, ...(supportsReports(pool) && { onReport }) }),
      channel: trackingChannel(channel, { stacks: true }),
    };
  }

  /** Makes the default pool keep all of its scratch memory between tasks. */
  retainScratch(): void {
    const { scratch } = this.#inline;
    if (scratch instanceof ScratchArena) scratch.retainBytes = Infinity;
  }

  /** Closes the default pool's `perThread` values once its runs have settled. The pool stays usable. */
  close(): Promise<void> {
    return this.#inline.closeValues();
  }
}

/** What the trackers have counted so far. `memory` replaces the allocator's counts. */
export function usageOf({ allocator, pool, channel }: TestResources, memory = allocator.stats()): Usage {
  const { peakBytes, totalBytes, allocations, liveBytes: leakedBytes } = memory;
  const { tasks, peakPending: peakTasks } = pool.stats();
  const { messages } = channel.stats();
  return { peakBytes, totalBytes, allocations, tasks, peakTasks, messages, leakedBytes };
}
