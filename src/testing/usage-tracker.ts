import type { Allocator } from "../allocator/allocator.ts";
import type { ScratchUsage } from "../allocator/arena/scratch.ts";
import { Tracker, type TrackingAllocatorStats } from "../allocator/tracking.ts";
import type { Leak } from "../common/errors.ts";

/** Is told the caller's live bytes after each step, and the peak of a task that has just ended, or 0. */
export type OnStep = (callerBytes: number, taskBytes: number) => void;

/** A tracking allocator whose counts include the scratch memory of tasks. */
export class UsageTracker extends Tracker {
  readonly #onStep: OnStep | undefined;
  #callerPeakBytes = 0;
  #taskBytes = 0;
  #taskAllocations = 0;
  /** The last task that set a new peak. */
  #peakTask: { readonly task: string; readonly bytes: number; readonly peakBytes: number } | undefined;

  /** With `onStep`, it also records stacks, for `liveAtPeak`. */
  constructor(parent: Allocator, onStep?: OnStep) {
    super("trackingAllocator", parent, { stacks: onStep !== undefined });
    this.#onStep = onStep;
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
    this.#onStep?.(super.stats().liveBytes, peakBytes);
  }

  /** The counts without the memory of tasks. */
  callerStats(): TrackingAllocatorStats {
    return { ...super.stats(), peakBytes: this.#callerPeakBytes };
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

  protected override afterStep(liveBytes: number): void {
    this.#callerPeakBytes = Math.max(this.#callerPeakBytes, liveBytes);
    this.#onStep?.(liveBytes, 0);
  }
}
