import type { Allocator } from "../allocator/allocator.ts";
import type { ScratchUsage } from "../allocator/arena/scratch.ts";
import { Tracker, type TrackingAllocatorStats } from "../allocator/tracking.ts";
import type { Leak } from "../common/errors.ts";
import type { TrackingOptions } from "../common/tracking.ts";

/** A tracking allocator whose counts include the scratch memory of tasks. */
export class UsageTracker extends Tracker {
  #taskBytes = 0;
  #taskAllocations = 0;
  /** The last task that set a new peak. */
  #peakTask: { readonly task: string; readonly bytes: number; readonly peakBytes: number } | undefined;

  constructor(parent: Allocator, options?: TrackingOptions) {
    super("trackingAllocator", parent, options);
  }

  /**
   * Counts a run as it settles. Its peak goes on top of what the caller holds now, and not on top of
   * other tasks, so the count does not depend on how many threads there are.
   */
  addTask(task: string, { peakBytes, totalBytes, allocations }: ScratchUsage): void {
    this.#taskBytes += totalBytes;
    this.#taskAllocations += allocations;
    if (this.raisePeak(peakBytes))
      this.#peakTask = { task, bytes: peakBytes, peakBytes: super.stats().peakBytes };
  }

  override stats(): TrackingAllocatorStats {
    const stats = super.stats();
    stats.totalBytes += this.#taskBytes;
    stats.allocations += this.#taskAllocations;
    stats.frees += this.#taskAllocations;
    return stats;
  }

  /** A task's part of the peak has `task` in place of a stack. */
  override liveAtPeak(): Leak[] {
    const blocks = super.liveAtPeak();
    const { task, bytes = 0, peakBytes } = this.#peakTask ?? {};
    if (peakBytes !== super.stats().peakBytes) return blocks;
    const restBytes = (blocks.pop()?.bytes ?? 0) - bytes;
    if (restBytes > 0) blocks.push({ kind: "block", bytes: restBytes });
    return [...blocks, { kind: "block", bytes, task }];
  }
}
