// From a heap profile to places in the user's code.
import type { Runtime } from "node:inspector";
import { userFrameTest } from "../../internal/platform/frames.ts";
import type { ProfileNode } from "./probe.ts";

/** One of the user's functions, and the live bytes that it, or Node on its behalf, has allocated. */
export interface Site {
  bytes: number;
  /** The function and its callers, innermost first, on the path that allocated the most. */
  frames: readonly Runtime.CallFrame[];
  pathBytes: number;
}

/** Sites by the position of their function. */
export type Sites = ReadonlyMap<string, Site>;

const MAX_FRAMES = 10;

function lineOf({ functionName, url, lineNumber, columnNumber }: Runtime.CallFrame): string {
  const place = `${url}:${lineNumber + 1}:${columnNumber + 1}`;
  return functionName === "" ? place : `${functionName} (${place})`;
}

/** Puts each sample down to the innermost function on its stack that is the user's. */
export function sitesOf(root: ProfileNode): Sites {
  const isUsers = userFrameTest();
  const sites = new Map<string, Site>();
  const visit = ({ callFrame, selfSize, children }: ProfileNode, callers: Site["frames"]): void => {
    if (callFrame.url === "node:inspector") return;
    const isOwner = callFrame.url !== "" && isUsers(`at ${lineOf(callFrame)}`);
    const frames = isOwner ? [callFrame, ...callers].slice(0, MAX_FRAMES) : callers;
    if (selfSize > 0 && frames[0] !== undefined) {
      const key = lineOf(frames[0]);
      const site = sites.get(key) ?? { bytes: 0, frames, pathBytes: 0 };
      site.bytes += selfSize;
      if (selfSize > site.pathBytes) Object.assign(site, { frames, pathBytes: selfSize });
      sites.set(key, site);
    }
    for (const child of children) visit(child, frames);
  };
  visit(root, []);
  return sites;
}

/** A frame in the shape that V8 gives to `Error.prepareStackTrace`. Some hooks copy from its prototype. */
function asCallSite(frame: Runtime.CallFrame): object {
  const answers = {
    getFileName: frame.url,
    getScriptNameOrSourceURL: frame.url,
    getFunctionName: frame.functionName || null,
    getLineNumber: frame.lineNumber + 1,
    getColumnNumber: frame.columnNumber + 1,
    getEnclosingLineNumber: frame.lineNumber + 1,
    getEnclosingColumnNumber: frame.columnNumber + 1,
    getTypeName: null,
    getMethodName: null,
    getEvalOrigin: undefined,
    isToplevel: true,
    isNative: false,
    isEval: false,
    isConstructor: false,
    isAsync: false,
    isPromiseAll: false,
    toString: lineOf(frame),
  };
  return Object.create(Object.fromEntries(Object.entries(answers).map(([key, value]) => [key, () => value])));
}

/** A site's `    at …` lines. Node and test runners apply source maps in the hook that formats stacks. */
export function stackOf({ frames }: Site): string {
  try {
    const text = Error.prepareStackTrace?.(new Error(), frames.map(asCallSite) as NodeJS.CallSite[]);
    const lines = String(text).match(/^\s+at .*/gm);
    if (lines !== null) return lines.join("\n");
  } catch {
    // The hook wants more of a frame than a profile has, so the positions stay those of the running code.
  }
  return frames.map((frame) => `    at ${lineOf(frame)}`).join("\n");
}
