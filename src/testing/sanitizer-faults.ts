import type { LeakTracker } from "../common/tracking.ts";
import { type AsyncEnding, asyncEnding } from "../internal/calls/calls.ts";
import { findSanitizer } from "../platform/sanitizer.ts";

/** The sanitizer's faults during the life of one testing resource, or of one check. The code may have swallowed them. */
export class SanitizerFaults {
  #watch = findSanitizer()?.watchFaults(false);
  #hasEnded = false;

  /** Throws the first fault that nothing has reported yet. */
  check(): void {
    if (this.#hasEnded) return;
    this.#watch ??= findSanitizer()?.watchFaults(true);
    const fault = this.#watch?.take();
    if (fault !== undefined) throw fault;
  }

  /** Checks for the last time. */
  end(): void {
    try {
      this.check();
    } finally {
      if (!this.#hasEnded) this.#watch?.end();
      this.#hasEnded = true;
    }
  }
}

/** Runs `step`, and fails with a fault that happens meanwhile, in the place of any other outcome. */
export async function failingOnFaults<T>(step: () => Promise<T>): Promise<T> {
  const faults = new SanitizerFaults();
  try {
    return await step();
  } finally {
    faults.end();
  }
}

/** Makes the checks of a tracking pool or channel report faults too. */
export function reportingFaults<T extends LeakTracker & AsyncEnding>(tracker: T): T {
  const faults = new SanitizerFaults();
  const { assertNoLeaks, dispose } = tracker;
  return Object.assign(tracker, {
    assertNoLeaks() {
      faults.check();
      assertNoLeaks();
    },
    ...asyncEnding(() => dispose().finally(() => faults.end())),
  });
}
