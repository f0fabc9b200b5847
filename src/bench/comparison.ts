import { type Overrun, overruns, USAGE_LINES } from "../core/budget.ts";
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

/** Holds each case to the counts of its namesake in the baseline. */
export function compare(baseline: readonly BaselineCase[], current: readonly BaselineCase[]): Comparison {
  const byName = (cases: readonly BaselineCase[]): Map<string, BaselineCase> =>
    new Map(cases.map((each) => [each.name, each]));
  const [then, now] = [byName(baseline), byName(current)];
  const rows = [...new Set([...now.keys(), ...then.keys()])].map((name): ComparisonRow => {
    const [before, after] = [then.get(name), now.get(name)];
    return { name, before, after, over: before && after ? overruns(after.usage, { ...before.usage }) : [] };
  });
  return outcomeOf(
    rows,
    [["case", "time before", "time now", "change", "counts"], ...rows.map(cellsOf)],
    "the baseline",
  );
}
