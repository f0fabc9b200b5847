import { disposedError } from "../../common/errors.ts";
import { labelOf } from "../../common/text.ts";
import type { LeakTracker, TrackingOptions } from "../../common/tracking.ts";
import { LeakBook } from "../leaks.ts";
import { type AsyncEnding, asyncEnding, attempt, follow } from "./calls.ts";

/** The counts that tracking pools and channels share. */
export interface CallStats {
  /** Calls that rejected. */
  failed: number;
  /** Calls that have not settled. */
  pending: number;
  /** The most that were pending at once. */
  peakPending: number;
}

/** Counts asynchronous calls and knows which have not settled. Tracking pools and channels use it. */
export class CallTracker {
  /** Calls made, whatever came of them. */
  attempts = 0;
  readonly #book: LeakBook;
  readonly #label: string;
  #failed = 0;
  #peakPending = 0;
  #disposed = false;

  constructor(where: string, kind: "run" | "send", options: TrackingOptions | undefined) {
    this.#book = new LeakBook(where, kind, options);
    this.#label = labelOf("Tracker", options?.name);
  }

  /** Makes a call and watches it. */
  track<T>(task: string | undefined, start: () => Promise<T>, onSuccess?: () => void): Promise<T> {
    if (this.#disposed) return Promise.reject(disposedError(this.#label));
    const entry = this.#book.open(undefined, task);
    this.attempts++;
    this.#peakPending = Math.max(this.#peakPending, this.#book.length);
    return follow(attempt(start), (succeeded) => {
      this.#book.close(entry);
      if (succeeded) onSuccess?.();
      else this.#failed++;
    });
  }

  /** The counts so far. */
  stats(): CallStats {
    return { failed: this.#failed, pending: this.#book.length, peakPending: this.#peakPending };
  }

  /** What the wrapper offers its owner. Disposal asserts at once, without waiting. */
  ownerMethods(): LeakTracker & AsyncEnding {
    return {
      leaks: () => this.#book.leaks(),
      assertNoLeaks: () => this.#book.assertEmpty(),
      ...asyncEnding(async () => {
        if (this.#disposed) return;
        this.#disposed = true;
        this.#book.assertEmpty();
      }),
    };
  }
}
