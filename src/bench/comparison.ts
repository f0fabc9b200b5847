import { checkOptions } from "../common/options.ts";
import { formatBytes } from "../common/size.ts";
import { show } from "../common/text.ts";
import { type Overrun, overruns, USAGE_LINES, type Usage } from "../testing/budget.ts";
import type { Baseline, BaselineCase } from "./baseline.ts";
import { type Outcome, outcomeOf, verdictOf } from "./outcome.ts";
import type { CaseResult } from "./run-case.ts";
import { formatNs } from "./table.ts";

/** The options of a comparison with a baseline. */
export interface CompareOptions {
  /** The share by which each count may grow: 0.1 allows 10%. Use it for work on real threads. Default: 0. */
  tolerance?: number | undefined;
}

/** One case in the baseline and in the report. */
export interface ComparisonRow {
  readonly name: string;
  /** Absent for a case that is new. */
  readonly before: BaselineCase | undefined;
  /** Absent for a case that is gone. Against a baseline of version 1, its usage leaves out task memory. */
  readonly after: BaselineCase | undefined;
  /**
   * The counts that have grown too much. Each limit is the baseline's count, plus the tolerance.
   * Work that the case did not await is `leakedTasks` or `leakedMessages`, and is never allowed.
   */
  readonly over: readonly Overrun[];
  /** If the case left work unsettled, the report that says where. */
  readonly leakReport?: string;
}

/** A report compared with its baseline. A case does not fail for being new or gone. */
export type Comparison = Outcome<ComparisonRow>;

const HEADER = [
  "case",
  "time before",
  "time now",
  "change",
  "heap/op before",
  "heap/op now",
  "change",
  "counts",
];

/** `heapBytesPerOp` is an estimate, so the last column names only a change of more than both of these. */
const NOTABLE_HEAP_BYTES = 16 * 1024;
const NOTABLE_HEAP_SHARE = 0.25;

/** The checked `tolerance` of these options. */
export function toleranceOf(options: CompareOptions | undefined): number {
  checkOptions("compare", options, ["tolerance"]);
  const { tolerance = 0 } = options ?? {};
  if (Number.isFinite(tolerance) && tolerance >= 0) return tolerance;
  const ErrorClass = typeof tolerance === "number" ? RangeError : TypeError;
  throw new ErrorClass(
    `compare: tolerance must be a share, 0 or more, such as 0.1 for 10%, got ${show(tolerance)}`,
  );
}

function limitsOf(usage: Usage, tolerance: number): Record<string, number> {
  // Rounded first, because 100 * 0.29 is a little less than 29.
  const roomFor = (count: number): number => Math.floor(Number((count * tolerance).toPrecision(15)));
  return Object.fromEntries(USAGE_LINES.map((line) => [line, usage[line] + roomFor(usage[line])]));
}

function timeChange(before: BaselineCase, after: BaselineCase): string {
  const percent = Math.round((after.latencyNs / before.latencyNs - 1) * 100);
  return Number.isFinite(percent) ? `${percent > 0 ? "+" : ""}${percent}%` : "";
}

function heapChange(before: BaselineCase, after: BaselineCase): string {
  const bytes = after.heapBytesPerOp - before.heapBytesPerOp;
  return `${bytes > 0 ? "+" : bytes < 0 ? "-" : ""}${formatBytes(Math.abs(bytes))}`;
}

/** What changed in a row that does not fail. */
function describeChanges(before: BaselineCase, after: BaselineCase): string[] {
  const higher: string[] = USAGE_LINES.filter((line) => after.usage[line] > before.usage[line]);
  const lower: string[] = USAGE_LINES.filter((line) => after.usage[line] < before.usage[line]);
  const heapBytes = after.heapBytesPerOp - before.heapBytesPerOp;
  const isNotable =
    Math.abs(heapBytes) > Math.max(NOTABLE_HEAP_BYTES, NOTABLE_HEAP_SHARE * before.heapBytesPerOp);
  if (isNotable) (heapBytes > 0 ? higher : lower).push("heapBytesPerOp");
  return Object.entries({ higher, lower }).flatMap(([word, lines]) =>
    lines.length > 0 ? [`${word}: ${lines.join(", ")}`] : [],
  );
}

function cellsOf(row: ComparisonRow, omitsTaskMemory: boolean): string[] {
  const { name, before, after } = row;
  const times = [before, after].map((side) => (side ? formatNs(side.latencyNs) : ""));
  const heaps = [before, after].map((side) => (side ? formatBytes(side.heapBytesPerOp) : ""));
  if (!before || !after) return [name, ...times, "", ...heaps, "", before ? "gone" : verdictOf(row, "new")];
  const verdict = verdictOf(row, describeChanges(before, after).join("; ") || "same");
  const note = omitsTaskMemory ? " (without task memory: save the baseline again)" : "";
  return [name, ...times, timeChange(before, after), ...heaps, heapChange(before, after), verdict + note];
}

/** A name as it reads. An editor or a file system may part an accent from its letter, or change a space. */
function normalName(name: string): string {
  return name.normalize().replace(/\s+/g, " ").trim();
}

/** Holds each case to the counts of the case with the same name in the baseline. */
export function compare(
  { cases, hasTaskMemory }: Baseline,
  results: readonly CaseResult[],
  tolerance: number,
): Comparison {
  const byName = new Map(cases.map((each) => [each.name, each]));
  const names = new Set(results.map(({ row }) => row.name));
  // An exact match goes first, since a file may hold two spellings of a name.
  const unmatched = cases.filter(({ name }) => !names.has(name));
  const byNormalName = new Map(unmatched.map((each) => [normalName(each.name), each]));
  const rows = results.map(({ row, callerUsage, unsettled }): ComparisonRow => {
    const before = byName.get(row.name) ?? byNormalName.get(normalName(row.name));
    const after = hasTaskMemory ? row : { ...row, usage: callerUsage };
    return {
      name: row.name,
      before,
      after,
      over: [...(before ? overruns(after.usage, limitsOf(before.usage, tolerance)) : []), ...unsettled],
      ...(unsettled.length > 0 && row.leakReport && { leakReport: row.leakReport }),
    };
  });
  const matched = new Set(rows.map(({ before }) => before));
  for (const before of unmatched)
    if (!matched.has(before)) rows.push({ name: before.name, before, after: undefined, over: [] });
  const cells = rows.map((row, index) =>
    cellsOf(row, row.after?.usage.totalBytes !== results[index]?.row.usage.totalBytes),
  );
  return outcomeOf(rows, [HEADER, ...cells], "the baseline");
}
