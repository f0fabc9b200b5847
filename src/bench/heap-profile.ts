import type { Tracker } from "../allocator/tracking.ts";
import type { Leak } from "../common/errors.ts";
import { checkOptions } from "../common/options.ts";
import { show } from "../common/text.ts";
import type { LeakTracker } from "../common/tracking.ts";
import { parseFrame } from "../platform/stack/frame.ts";

/** A call site in a heap profile, with the bytes that were allocated right there. */
export interface HeapProfileNode {
  /** Lines and columns count from 0, and are -1 where there is no file. */
  callFrame: {
    functionName: string;
    scriptId: string;
    url: string;
    lineNumber: number;
    columnNumber: number;
  };
  selfSize: number;
  id: number;
  children: HeapProfileNode[];
}

/** The contents of a `.heapprofile` file: the sampling heap profile of the Chrome DevTools protocol. */
export interface HeapProfile {
  head: HeapProfileNode;
  samples: { size: number; nodeId: number; ordinal: number }[];
}

/** The options of `heapProfile`. */
export interface HeapProfileOptions {
  /** `"peak"` gives the blocks that were live when `peakBytes` was first reached. Default: `"now"`. */
  at?: "now" | "peak" | undefined;
}

/** `text` is a line of a stack, or a label such as "(root)". */
function callFrameOf(text: string): HeapProfileNode["callFrame"] {
  const { name, file, line, column } = parseFrame(text);
  const functionName = name || (text.startsWith("(") ? text : "(anonymous)");
  return { functionName, scriptId: "0", url: file, lineNumber: line - 1, columnNumber: column - 1 };
}

function blocksOf(
  tracker: LeakTracker & Partial<Pick<Tracker, "liveAtPeak">>,
  options?: HeapProfileOptions,
): Leak[] {
  if (typeof tracker?.leaks !== "function" || !("alloc" in tracker)) {
    throw new TypeError(`heapProfile: tracker must be a tracking allocator, got ${show(tracker)}`);
  }
  checkOptions("heapProfile", options, ["at"]);
  const { at = "now" } = options ?? {};
  if (at === "now") return tracker.leaks();
  if (at !== "peak") throw new TypeError(`heapProfile: at must be "now" or "peak", got ${show(at)}`);
  if (tracker.liveAtPeak !== undefined) return tracker.liveAtPeak();
  throw new TypeError(
    "heapProfile: this tracker does not record its peak. Use trackingAllocator from this version of allokit",
  );
}

function bytesByStack(blocks: readonly Leak[]): Map<string | undefined, number> {
  const totals = new Map<string | undefined, number>();
  for (const { stack, bytes = 0 } of blocks) totals.set(stack, (totals.get(stack) ?? 0) + bytes);
  return totals;
}

/**
 * Groups the blocks of a tracking allocator by call stack, as they are now or as they were at its peak.
 *
 * Save the result as JSON in a `.heapprofile` file. Chrome DevTools and speedscope draw it as a flame
 * graph. Blocks without a stack form one group, so the total is exact.
 *
 * @example await writeFile("peak.heapprofile", JSON.stringify(heapProfile(tracker, { at: "peak" })));
 */
export function heapProfile(tracker: LeakTracker, options?: HeapProfileOptions): HeapProfile {
  const nodes = new Map<string, HeapProfileNode>();
  const nodeAt = (parent: HeapProfileNode | undefined, frame: string): HeapProfileNode => {
    const key = `${parent?.id}\n${frame}`;
    let node = nodes.get(key);
    if (node === undefined) {
      node = { callFrame: callFrameOf(frame), selfSize: 0, id: nodes.size + 1, children: [] };
      nodes.set(key, node);
      parent?.children.push(node);
    }
    return node;
  };
  const head = nodeAt(undefined, "(root)");
  const samples = Array.from(
    bytesByStack(blocksOf(tracker, options)),
    ([stack = "(no stack: see the tracker's stacks option)", size], index) => {
      const leaf = stack.split("\n").reduceRight(nodeAt, head);
      leaf.selfSize += size;
      return { size, nodeId: leaf.id, ordinal: index + 1 };
    },
  );
  return { head, samples };
}
