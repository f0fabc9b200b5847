import type { Leak } from "../common/errors.ts";
import { plural, show } from "../common/text.ts";
import { describeTopFrame } from "../platform/stack/frame.ts";

/** A line of code, or a task, and what it held at the peak. */
export interface PeakLine {
  readonly where: string;
  bytes: number;
  /** 0 for a task, whose blocks are not known one by one. */
  blockCount: number;
}

const MAX_LINES = 10;

/** Groups the blocks of a peak by the line that allocated them, largest first. The smallest are summed. */
export function peakLinesOf(blocks: readonly Leak[]): PeakLine[] {
  const byPlace = new Map<string, PeakLine>();
  for (const { stack, task, bytes = 0 } of blocks) {
    const where = task === undefined ? describeTopFrame(stack ?? "") : `scratch memory of task ${show(task)}`;
    const line = byPlace.get(where) ?? { where, bytes: 0, blockCount: 0 };
    line.bytes += bytes;
    if (task === undefined) line.blockCount++;
    byPlace.set(where, line);
  }
  const lines = [...byPlace.values()].sort((a, b) => b.bytes - a.bytes);
  const rest = lines.splice(MAX_LINES);
  if (rest.length === 0) return lines;
  const sum = (key: "bytes" | "blockCount"): number => rest.reduce((total, line) => total + line[key], 0);
  return [
    ...lines,
    { where: plural(rest.length, "more line"), bytes: sum("bytes"), blockCount: sum("blockCount") },
  ];
}
