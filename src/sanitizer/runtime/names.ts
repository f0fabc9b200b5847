// What the rewriter and the runtime agree on.

/** The variable through which rewritten code reaches the checks. */
export const RUNTIME_NAME = "$allokit";

/** How many views the runtime remembers as live. A power of two. */
export const CACHE_SLOTS = 16_384;

/** Each place in the code has a number of its own, and by that a slot of the cache, which others may share. */
export function slotOf(place: number): number {
  return place & (CACHE_SLOTS - 1);
}
