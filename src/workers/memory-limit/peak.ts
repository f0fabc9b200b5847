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
/** The same for the samples at the ends of tasks. It lasts for the trial runs from which a limit is chosen. */
const LAST_CREDIT_MS = 5000;

/** Keeps one kind of optional collection to its share of the time. */
export class CollectionBudget {
  readonly #creditMs: number;
  #affordableAtMs = -Infinity;

  constructor(creditMs = CREDIT_MS) {
    this.#creditMs = creditMs;
  }

  /** Whether there is time to spare for a collection. */
  get hasTime(): boolean {
    return nowMs() >= this.#affordableAtMs;
  }

  /** Counts the time since `startMs` as spent. A debt is at most that of one collection. */
  spend(startMs: number): void {
    const fromMs = Math.min(Math.max(this.#affordableAtMs, startMs - this.#creditMs), startMs);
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
  readonly #lastBudget = new CollectionBudget(LAST_CREDIT_MS);
  /** The thread's figure when the task began, with garbage. */
  #startBytes = 0;
  #sampledAtMs = 0;
  /** The largest growth that has turned out to be garbage. */
  #garbageBytes = 0;
  /** If so, the figure can stand still while V8 frees what the last task held and this one takes as much. */
  #followsLarge = false;

  /** Starts on a task. */
  reset(startBytes: number): void {
    this.#followsLarge = this.bytes >= PEAK_RESOLUTION_BYTES;
    this.bytes = 0;
    this.#startBytes = startBytes;
    this.#sampledAtMs = nowMs();
    this.#garbageBytes = 0;
  }

  /** Takes a sample, if `usedBytes` may be a new peak. Returns the thread's figure after that. */
  sample(memory: ThreadMemory, baseBytes: number, usedBytes: number): number {
    const grownBytes = usedBytes - baseBytes;
    if (!this.#mayBePeak(grownBytes, usedBytes)) return usedBytes;
    if (!this.#isUrgent(grownBytes) && !this.#budget.hasTime) return usedBytes;
    return this.#collect(memory, baseBytes, grownBytes, this.#budget);
  }

  /** Takes the last sample. With no time for it, garbage counts: a limit that is chosen from a low figure stops tasks. */
  finish(memory: ThreadMemory, baseBytes: number, usedBytes: number): void {
    const grownBytes = usedBytes - baseBytes;
    if (!this.#mayBePeak(grownBytes, usedBytes)) return;
    if (this.#lastBudget.hasTime || this.#isUrgent(grownBytes))
      this.#collect(memory, baseBytes, grownBytes, this.#lastBudget);
    else this.bytes = grownBytes;
  }

  /** Whether only a collection can tell. Growth that is too small for one is recorded as it is. */
  #mayBePeak(grownBytes: number, usedBytes: number): boolean {
    const addedBytes = usedBytes - this.#startBytes;
    const isSmall = addedBytes >= 0 && addedBytes < PEAK_RESOLUTION_BYTES;
    if (isSmall) this.bytes = Math.max(this.bytes, addedBytes);
    if (isSmall && !this.#followsLarge) return false;
    return grownBytes > this.bytes + PEAK_RESOLUTION_BYTES;
  }

  #isUrgent(grownBytes: number): boolean {
    const isLarge = grownBytes > Math.max(this.bytes, this.#garbageBytes) * LARGE_GROWTH;
    return isLarge && nowMs() - this.#sampledAtMs >= MIN_GAP_MS;
  }

  #collect(memory: ThreadMemory, baseBytes: number, grownBytes: number, budget: CollectionBudget): number {
    const newPeakBytes = this.bytes + PEAK_RESOLUTION_BYTES;
    const startMs = nowMs();
    const liveBytes = memory.live(baseBytes + newPeakBytes);
    budget.spend(startMs);
    this.#sampledAtMs = nowMs();
    if (liveBytes - baseBytes <= newPeakBytes) this.#garbageBytes = Math.max(this.#garbageBytes, grownBytes);
    this.bytes = Math.max(this.bytes, liveBytes - baseBytes);
    return liveBytes;
  }
}
