/** The most bytes that were live during some consecutive steps. */
export interface TimelinePoint {
  callerBytes: number;
  /** With the scratch memory of a task that settled then. */
  totalBytes: number;
}

/** Even, so that pairs can be merged. */
const MAX_POINTS = 512;

function merge(a: TimelinePoint, b: TimelinePoint = a): TimelinePoint {
  return {
    callerBytes: Math.max(a.callerBytes, b.callerBytes),
    totalBytes: Math.max(a.totalBytes, b.totalBytes),
  };
}

/** Live bytes over one call. A step is an allocation, a free, or the end of a task that took memory. */
export class Timeline {
  points: TimelinePoint[] = [];
  stepCount = 0;
  stepsPerPoint = 1;

  /** Adds a step. When the timeline is full, its resolution is halved, which keeps every peak. */
  record(callerBytes: number, taskBytes: number): void {
    if (this.stepCount === MAX_POINTS * this.stepsPerPoint) {
      this.points = this.points.flatMap((each, index, all) =>
        index % 2 === 0 ? [merge(each, all[index + 1])] : [],
      );
      this.stepsPerPoint *= 2;
    }
    const index = Math.floor(this.stepCount++ / this.stepsPerPoint);
    this.points[index] = merge({ callerBytes, totalBytes: callerBytes + taskBytes }, this.points[index]);
  }
}
