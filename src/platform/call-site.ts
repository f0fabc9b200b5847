import { shortenFrame, userFrameTest } from "./frames.ts";

/** A captured stack. V8 formats it only when it is read, which is most of the cost. */
export interface CallSite {
  readonly stack?: string;
}

/** Deep enough to reach the user's code through a collection and a tall stack of wrappers. */
const CAPTURED_FRAMES = 40;

/** Records the current stack, whatever `Error.stackTraceLimit` the application has chosen. */
export function captureCallSite(): CallSite {
  const site: CallSite = {};
  const limit = Error.stackTraceLimit;
  Reflect.set(Error, "stackTraceLimit", CAPTURED_FRAMES);
  Error.captureStackTrace?.(site, captureCallSite);
  Reflect.set(Error, "stackTraceLimit", limit);
  return site;
}

/** The site's `    at …` lines from the user's own frame on, or all of them if none is the user's. */
export function userStack(site: CallSite): string {
  const frames = String(site.stack)
    .split("\n")
    .filter((line) => /^\s+at /.test(line));
  return frames.slice(Math.max(0, frames.findIndex(userFrameTest()))).join("\n");
}

/** A stack's first frame as a report shows it: `decode (src/frame.ts:31:27)`. */
export function describeTopFrame(stack: string): string {
  return shortenFrame((stack.split("\n", 1)[0] ?? "").replace(/^\s*at (async )?/, ""));
}
