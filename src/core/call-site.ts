import { sep } from "node:path";
import { fileURLToPath } from "node:url";

/** A captured stack. V8 formats it only when it is read, which is most of the cost. */
export interface CallSite {
  readonly stack?: string;
}

/** Deep enough to reach the user's code through a tall stack of wrappers. */
const CAPTURED_FRAMES = 24;

/** How frames spell the library's folder. Empty in a bundle, whose folder holds the user's code too. */
const LIBRARY_ROOTS: readonly string[] = /\/core\/call-site\.[jt]s$/.test(import.meta.url)
  ? [new URL("..", import.meta.url).href, fileURLToPath(new URL("..", import.meta.url))]
  : [];

/** Records the current stack, whatever `Error.stackTraceLimit` the application has chosen. */
export function captureCallSite(): CallSite {
  const site: CallSite = {};
  const limit = Error.stackTraceLimit;
  Reflect.set(Error, "stackTraceLimit", CAPTURED_FRAMES);
  Error.captureStackTrace(site, captureCallSite);
  Reflect.set(Error, "stackTraceLimit", limit);
  return site;
}

function isUserFrame(frame: string): boolean {
  const isNodeOrNative = /[( ]node:/.test(frame) || !/:\d+:\d+\)?$/.test(frame);
  return !isNodeOrNative && !LIBRARY_ROOTS.some((root) => frame.includes(root));
}

/** The site's `    at …` lines from the user's own frame on, or all of them if none is the user's. */
export function userStack(site: CallSite): string {
  const frames = String(site.stack)
    .split("\n")
    .filter((line) => /^\s+at /.test(line));
  return frames.slice(Math.max(0, frames.findIndex(isUserFrame))).join("\n");
}

/** A stack's first frame as a report shows it: `decode (src/frame.ts:31:27)`. */
export function describeTopFrame(stack: string): string {
  const frame = (stack.split("\n", 1)[0] ?? "").replace(/^\s*at (async )?/, "");
  const withPath = frame.replace(/file:\/\/\/\S+(?=:\d+:\d+\)?$)/, (url) => fileURLToPath(url));
  const folder = process.cwd() + sep;
  return withPath.startsWith(folder) ? withPath.slice(folder.length) : withPath.replace(`(${folder}`, "(");
}
