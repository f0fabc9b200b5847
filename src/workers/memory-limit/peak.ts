import { nowMs } from "../../platform/clock.ts";
import type { ThreadMemory } from "./thread-memory.ts";

/** Growth of less than this is not worth a collection. */
export const PEAK_RESOLUTION_BYTES = 1024 * 1024;
/** A task that keeps growing by this factor is sampled whatever that costs, once it has run for `MIN_GAP_MS`. */
const LARGE_GROWTH = 1.25;
const MIN_GAP_MS = 15;
/** Optional collections get one part in this many of a thread's time. */
const TIME_PARTS = 5;
/** How much of the time without any counts toward that. */
const CREDIT_MS = 500;

/** Keeps one kind of optional collection to its share of the time. */
export class CollectionBudget {
  #affordableAtMs = -Infinity;

  /** Whether there is time to spare for a collection. */
  get hasTime(): boolean {
    return nowMs() >= this.#affordableAtMs;
  }

  /** Counts the time since `startMs` as spent. A debt is at most that of one collection. */
  spend(startMs: number): void {
    const fromMs = Math.min(Math.max(this.#affordableAtMs, startMs - CREDIT_MS), startMs);
    this.#affordableAtMs = fromMs + (nowMs() - startMs) * TIME_PARTS;
  }
}

/**
 * Finds the most that a task holds, without garbage. Only a collection tells the two apart, so it collects
 * when the figure with garbage is above the peak so far.
 */
export class PeakSampler {
  /** The peak of the present task. */
  bytes = 0;
  readonly #budget = new CollectionBudget();
  /** The thread's figure when the task began, with garbage. */
  #startBytes = 0;
  #sampledAtMs = 0;
  /** The largest growth that has turned out to be garbage. */
  #garbageBytes = 0;

  /** Starts on a task. */
  reset(startBytes: number): void {
    this.bytes = 0;
    this.#startBytes = startBytes;
    this.#sampledAtMs = nowMs();
    this.#garbageBytes = 0;
  }

  /** Takes a sample, if `usedBytes` may be a new peak. Returns the thread's figure after that. */
  sample(memory: ThreadMemory, baseBytes: number, usedBytes: number): number {
    const addedBytes = usedBytes - this.#startBytes;
    if (addedBytes >= 0 && addedBytes < PEAK_RESOLUTION_BYTES) {
      this.bytes = Math.max(this.bytes, addedBytes);
      return usedBytes;
    }
    const grownBytes = usedBytes - baseBytes;
    const newPeakBytes = this.bytes + PEAK_RESOLUTION_BYTES;
    if (grownBytes <= newPeakBytes) return usedBytes;
    const startMs = nowMs();
    const isLarge = grownBytes > Math.max(this.bytes, this.#garbageBytes) * LARGE_GROWTH;
    const isUrgent = isLarge && startMs - this.#sampledAtMs >= MIN_GAP_MS;
    if (!isUrgent && !this.#budget.hasTime) return usedBytes;
    const liveBytes = memory.live(baseBytes + newPeakBytes);
    this.#budget.spend(startMs);
    this.#sampledAtMs = nowMs();
    if (liveBytes - baseBytes <= newPeakBytes) this.#garbageBytes = Math.max(this.#garbageBytes, grownBytes);
    this.bytes = Math.max(this.bytes, liveBytes - baseBytes);
    return liveBytes;
  }
}
