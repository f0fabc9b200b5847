import { builtin } from "../platform/node.ts";

/** Frames as `    at …` lines. Node and test runners apply source maps in the hook that formats stacks. */
export function formatCallSites(sites: readonly NodeJS.CallSite[]): string {
  try {
    // As Node does, fall back on the main realm's hook. Jest's is there.
    const hook: typeof Error.prepareStackTrace | undefined =
      Error.prepareStackTrace ?? builtin("vm").runInThisContext("Error.prepareStackTrace");
    const text = hook?.(new Error(), [...sites]);
    const lines = String(text).match(/^\s+at .*/gm);
    if (lines !== null) return lines.join("\n");
  } catch {
    // The hook wants more of a frame than these have, so the positions stay those of the running code.
  }
  return sites.map((site) => `    at ${site}`).join("\n");
}
