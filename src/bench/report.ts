import type { Overrun } from "../internal/budget.ts";
import { formatBytes } from "../internal/size.ts";
import { type BaselineCase, readBaseline, writeBaseline } from "./baseline.ts";
import { type Comparison, compare } from "./comparison.ts";
import { type Outcome, outcomeOf, verdictOf } from "./outcome.ts";
import { formatNs } from "./table.ts";

/** What one call of a case costs. */
export interface BenchRow extends BaselineCase {
  /** The margin of error of `latencyNs`, at 95% confidence. */
  readonly marginNs: number;
  /** The budget lines that are over. A leak is `leakedBytes`, `leakedTasks` or `leakedMessages`. */
  readonly over: readonly Overrun[];
  /** If the case leaked, the report that says where. */
  readonly leakReport?: string;
}

/** What a benchmark found. */
export interface BenchReport extends Outcome<BenchRow> {
  /**
   * Writes the rows as a baseline file.
   *
   * @throws When the file exists and is damaged, or of a newer version. It is then left as it is.
   */
  save(path: string | URL): void;
  /**
   * Compares the rows with a baseline file. A count that has grown fails the result; a time never does.
   *
   * @example report.compare("budgets.json").assert();
   * @throws When the file is missing, damaged or of a newer version.
   */
  compare(path: string | URL): Comparison;
}

const HEADER = [
  "case",
  "time/op",
  "margin",
  "peak",
  "total",
  "allocs",
  "tasks",
  "messages",
  "heap/op",
  "budget",
];

function cellsOf(row: BenchRow): string[] {
  const { name, latencyNs, marginNs, usage, heapBytesPerOp } = row;
  return [
    name,
    formatNs(latencyNs),
    `±${((100 * marginNs) / latencyNs || 0).toFixed(1)}%`,
    ...[usage.peakBytes, usage.totalBytes].map(formatBytes),
    ...[usage.allocations, usage.tasks, usage.messages].map(String),
    formatBytes(heapBytesPerOp),
    verdictOf(row, "ok"),
  ];
}

/** The report on these rows. */
export function reportOf(rows: readonly BenchRow[]): BenchReport {
  return {
    ...outcomeOf(rows, [HEADER, ...rows.map(cellsOf)], "budget"),
    save: (path) => writeBaseline(path, rows),
    compare: (path) => compare(readBaseline(path), rows),
  };
}
