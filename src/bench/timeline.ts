import type { Allocator, AllocOptions, Block, BlockType } from "../allocator/allocator.ts";
import type { Charge } from "../allocator/charge.ts";
import { Tracker } from "../allocator/tracking.ts";
import { defer } from "../common/defer.ts";

/** The most bytes that were live during some consecutive steps. */
export interface TimelinePoint {
  callerBytes: number;
  /** With the scratch memory of a task that settled then. */
  totalBytes: number;
}

/** Live bytes over one call. A step is an allocation, a free, or the end of a task that took memory. */
export interface Timeline {
  points: TimelinePoint[];
  stepCount: number;
  stepsPerPoint: number;
}

/** Even, so that pairs can be merged. */
const MAX_POINTS = 512;

function merge(a: TimelinePoint, b: TimelinePoint = a): TimelinePoint {
  return {
    callerBytes: Math.max(a.callerBytes, b.callerBytes),
    totalBytes: Math.max(a.totalBytes, b.totalBytes),
  };
}

/** A tracker that records its live bytes after each step. Its counts are the caller's alone. */
export class TimelineTracker extends Tracker {
  readonly timeline: Timeline = { points: [], stepCount: 0, stepsPerPoint: 1 };

  constructor(parent: Allocator) {
    super("trackingAllocator", parent, undefined);
  }

  override alloc<T extends Block>(type: BlockType<T>, length: number, options?: AllocOptions): T {
    const block = super.alloc(type, length, options);
    this.record();
    return block;
  }

  override realloc<T extends Block>(block: T, length: number, options?: AllocOptions): T {
    const resized = super.realloc(block, length, options);
    this.record();
    return resized;
  }

  override free(block: Block): void {
    super.free(block);
    this.record();
  }

  protected override onCharge(bytes: number): Charge {
    const held = super.onCharge(bytes);
    this.record();
    return defer(() => {
      held.dispose();
      this.record();
    });
  }

  /** Adds a step. When the timeline is full, its resolution is halved, which keeps every peak. */
  record(taskBytes = 0): void {
    const { timeline } = this;
    const { liveBytes } = this.stats();
    const point = { callerBytes: liveBytes, totalBytes: liveBytes + taskBytes };
    if (timeline.stepCount === MAX_POINTS * timeline.stepsPerPoint) {
      timeline.points = timeline.points.flatMap((each, index, all) =>
        index % 2 === 0 ? [merge(each, all[index + 1])] : [],
      );
      timeline.stepsPerPoint *= 2;
    }
    const index = Math.floor(timeline.stepCount++ / timeline.stepsPerPoint);
    timeline.points[index] = merge(point, timeline.points[index]);
  }
}
