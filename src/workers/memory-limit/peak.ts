import { nowMs } from "../../internal/platform/clock.ts";
import type { ThreadMemory } from "./thread-memory.ts";

/** Growth of less than this is not worth a collection. */
export const PEAK_RESOLUTION_BYTES = 1024 * 1024;
/** A thread works for this many times as long as it collects for peaks, once it has used up its credit. */
const WORK_PER_COLLECTION = 3;
const CREDIT_MS = 200;
/** A task that keeps growing by this factor is sampled whatever that costs, once it has run for `MIN_GAP_MS`. */
const LARGE_GROWTH = 1.25;
const MIN_GAP_MS = 5;

/**
 * Finds the most that a task holds, without garbage. Only a collection tells the two apart, so it collects
 * when the figure with garbage is above the peak so far, and limits the time that it spends on that.
 */
export class PeakSampler {
  /** The peak of the present task. */
  bytes = 0;
  #affordableAtMs = 0;
  #sampledAtMs = 0;
  /** The last collection of this task found a new peak, or there has been none. */
  #isGrowing = true;

  /** Starts on a task. */
  reset(): void {
    this.bytes = 0;
    this.#sampledAtMs = nowMs();
    this.#isGrowing = true;
  }

  /** Whether there is time to spare for a collection. */
  canAfford(): boolean {
    return nowMs() >= this.#affordableAtMs;
  }

  /** Counts the time since `startMs` as spent on collecting. */
  charge(startMs: number): void {
    this.#sampledAtMs = nowMs();
    const costMs = (this.#sampledAtMs - startMs) * (WORK_PER_COLLECTION + 1);
    this.#affordableAtMs = Math.max(this.#affordableAtMs, startMs - CREDIT_MS) + costMs;
    // Samples that could not wait must not put off all others for long.
    this.#affordableAtMs = Math.min(this.#affordableAtMs, startMs + costMs);
  }

  /** Notes a figure that has no garbage in it. */
  record(heldBytes: number): void {
    this.bytes = Math.max(this.bytes, heldBytes);
  }

  /** Takes a sample, if `usedBytes` may be a new peak. Returns the thread's figure after that. */
  sample(memory: ThreadMemory, baseBytes: number, usedBytes: number): number {
    const grownBytes = usedBytes - baseBytes;
    if (grownBytes <= this.bytes + PEAK_RESOLUTION_BYTES) return usedBytes;
    const startMs = nowMs();
    const isUrgent =
      this.#isGrowing && grownBytes > this.bytes * LARGE_GROWTH && startMs - this.#sampledAtMs >= MIN_GAP_MS;
    if (!isUrgent && !this.canAfford()) return usedBytes;
    const liveBytes = memory.live(baseBytes + this.bytes);
    this.charge(startMs);
    this.#isGrowing = liveBytes - baseBytes > this.bytes + PEAK_RESOLUTION_BYTES;
    this.record(liveBytes - baseBytes);
    return liveBytes;
  }
}
