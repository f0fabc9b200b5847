// What the rewriter and the runtime agree on.

/** The variable through which rewritten code reaches the checks. */
export const RUNTIME_NAME = "$allokit";
