import { type Overrun, overruns, USAGE_LINES } from "../internal/budget.ts";
import type { BaselineCase } from "./baseline.ts";
import { type Outcome, outcomeOf, verdictOf } from "./outcome.ts";
import { formatNs } from "./table.ts";

/** One case, then and now. */
export interface ComparisonRow {
  readonly name: string;
  /** Absent for a case that is new. */
  readonly before: BaselineCase | undefined;
  /** Absent for a case that is gone. */
  readonly after: BaselineCase | undefined;
  /** The counts that have grown, each with the baseline's as its limit. */
  readonly over: readonly Overrun[];
}

/** A report beside its baseline. A case that is new or gone is shown, and does not fail. */
export type Comparison = Outcome<ComparisonRow>;

function cellsOf(row: ComparisonRow): string[] {
  const { name, before, after } = row;
  const times = [before, after].map((side) => (side === undefined ? "" : formatNs(side.latencyNs)));
  if (before === undefined || after === undefined)
    return [name, ...times, "", before === undefined ? "new" : "gone"];
  const percent = Math.round((after.latencyNs / before.latencyNs - 1) * 100);
  const change = Number.isFinite(percent) ? `${percent > 0 ? "+" : ""}${percent}%` : "";
  const lower = USAGE_LINES.filter((line) => after.usage[line] < before.usage[line]);
  return [name, ...times, change, verdictOf(row, lower.length > 0 ? `lower: ${lower.join(", ")}` : "same")];
}

/** A name as it reads. An editor or a file system may part an accent from its letter, or change a space. */
function normalName(name: string): string {
  return name.normalize().replace(/\s+/g, " ").trim();
}

function rowOf(
  name: string,
  before: BaselineCase | undefined,
  after: BaselineCase | undefined,
): ComparisonRow {
  return { name, before, after, over: before && after ? overruns(after.usage, { ...before.usage }) : [] };
}

/** Holds each case to the counts of its namesake in the baseline. */
export function compare(baseline: readonly BaselineCase[], current: readonly BaselineCase[]): Comparison {
  const byName = new Map(baseline.map((each) => [each.name, each]));
  const names = new Set(current.map(({ name }) => name));
  // An exact match goes first, since a file may hold two spellings of a name.
  const unmatched = baseline.filter(({ name }) => !names.has(name));
  const byNormalName = new Map(unmatched.map((each) => [normalName(each.name), each]));
  const rows = current.map((after) =>
    rowOf(after.name, byName.get(after.name) ?? byNormalName.get(normalName(after.name)), after),
  );
  const matched = new Set(rows.map(({ before }) => before));
  for (const before of unmatched) if (!matched.has(before)) rows.push(rowOf(before.name, before, undefined));
  return outcomeOf(
    rows,
    [["case", "time before", "time now", "change", "counts"], ...rows.map(cellsOf)],
    "the baseline",
  );
}
