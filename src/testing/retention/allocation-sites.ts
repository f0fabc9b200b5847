// From a heap profile to places in the user's code.
import type { Runtime } from "node:inspector";
import { userFrameTest } from "../../platform/frames.ts";
import { formatCallSites } from "../format-stack.ts";
import type { ProfileNode } from "./heap-sampler.ts";

/** One of the user's functions, and the live bytes that it, or Node on its behalf, has allocated. */
export interface AllocationSite {
  bytes: number;
  /** The function and its callers, innermost first, on the path that allocated the most. */
  frames: readonly Runtime.CallFrame[];
  /** The bytes allocated on that path. */
  pathBytes: number;
}

/** Sites by the position of their function. */
export type AllocationSites = ReadonlyMap<string, AllocationSite>;

const MAX_FRAMES = 10;

function describeFrame({ functionName, url, lineNumber, columnNumber }: Runtime.CallFrame): string {
  const place = `${url}:${lineNumber + 1}:${columnNumber + 1}`;
  return functionName === "" ? place : `${functionName} (${place})`;
}

/** Attributes each sample to the innermost function on its stack that is the user's. */
export function allocationSites(root: ProfileNode): AllocationSites {
  const isUserFrame = userFrameTest();
  const sites = new Map<string, AllocationSite>();
  const visit = ({ callFrame, selfSize, children }: ProfileNode, callers: AllocationSite["frames"]): void => {
    if (callFrame.url === "node:inspector") return;
    const isUserCode = callFrame.url !== "" && isUserFrame(`at ${describeFrame(callFrame)}`);
    const frames = isUserCode ? [callFrame, ...callers].slice(0, MAX_FRAMES) : callers;
    if (selfSize > 0 && frames[0] !== undefined) {
      const key = describeFrame(frames[0]);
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
    toString: describeFrame(frame),
  };
  return Object.create(Object.fromEntries(Object.entries(answers).map(([key, value]) => [key, () => value])));
}

/** A site's `    at …` lines, with source maps applied. */
export function stackOf({ frames }: AllocationSite): string {
  return formatCallSites(frames.map(asCallSite) as NodeJS.CallSite[]);
}
