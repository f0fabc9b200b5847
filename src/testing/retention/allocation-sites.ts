// From a heap profile to places in the user's code.
import { type Frame, formatFrame } from "../../platform/stack/frame.ts";
import { userFrameTest } from "../../platform/stack/user-frames.ts";
import type { ProfileNode } from "./heap-sampler.ts";

/** One of the user's functions, and the live bytes that it, or Node on its behalf, has allocated. */
export interface AllocationSite {
  bytes: number;
  /** The function and its callers, innermost first, on the path that allocated the most. */
  frames: readonly Frame[];
  /** The bytes allocated on that path. */
  pathBytes: number;
}

/** Sites by the position of their function. */
export type AllocationSites = ReadonlyMap<string, AllocationSite>;

const MAX_FRAMES = 10;

/** Attributes each sample to the innermost function on its stack that is the user's. */
export function allocationSites(root: ProfileNode): AllocationSites {
  const isUserFrame = userFrameTest();
  const sites = new Map<string, AllocationSite>();
  const visit = ({ callFrame, selfSize, children }: ProfileNode, callers: AllocationSite["frames"]): void => {
    const { functionName: name, url: file, lineNumber, columnNumber } = callFrame;
    if (file === "node:inspector") return;
    const frame = { name, file, line: lineNumber + 1, column: columnNumber + 1 };
    const frames = isUserFrame(frame) ? [frame, ...callers].slice(0, MAX_FRAMES) : callers;
    if (selfSize > 0 && frames[0] !== undefined) {
      const key = formatFrame(frames[0]);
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
