import type { LeakTracker } from "../core/leaks.ts";
import { show } from "../core/text.ts";

/** What a matcher tells `expect`. */
interface Verdict {
  pass: boolean;
  message(): string;
}

function toHaveNoLeaks(resource: unknown): Verdict {
  if (typeof (resource as Partial<LeakTracker> | undefined)?.assertNoLeaks !== "function") {
    throw new TypeError(`toHaveNoLeaks needs a tracking allocator, pool or channel, got ${show(resource)}`);
  }
  try {
    (resource as LeakTracker).assertNoLeaks();
    return { pass: true, message: () => "Expected a leak, but nothing is outstanding" };
  } catch (error) {
    // Corruption is no leak, and must not let `.not` pass.
    if ((error as { code?: unknown }).code !== "ERR_LEAK") throw error;
    return { pass: false, message: () => (error as Error).message };
  }
}

/** The matchers that importing `allokit/vitest` registers. */
export const matchers = { toHaveNoLeaks };
