// What the rewriter and the runtime agree on.

/** The variable through which rewritten code reaches the checks. */
export const RUNTIME_NAME = "$allokit";

/** How many views the runtime remembers as live. Each place in the code has one slot, which others may share. */
export const CACHE_SLOTS = 16_384;
