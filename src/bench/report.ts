import { checkNoOptions } from "../common/options.ts";
import { formatBytes } from "../common/size.ts";
import { readBaseline, writeBaseline } from "./baseline.ts";
import { type CompareOptions, type Comparison, compare, toleranceOf } from "./comparison.ts";
import { toHtml } from "./html.ts";
import { type Outcome, outcomeOf, verdictOf } from "./outcome.ts";
import type { BenchRow, CaseResult } from "./run-case.ts";
import { formatNs } from "./table.ts";

/** A `FullBenchReport` without `html()`. It exists for compatibility: use `FullBenchReport`. */
export interface BenchReport extends Outcome<BenchRow> {
  /**
   * Writes the rows as a baseline file.
   *
   * @throws When the file exists and is damaged, or of a newer version. It is then left as it is.
   */
  save(path: string | URL): void;
  /**
   * Compares the rows with a baseline file. A count that has grown fails, and so does a run or a send that
   * was not awaited. A time or a heap estimate never does.
   *
   * The table points out a heap estimate that has changed by more than 16 KiB, and also by more than 25%. A
   * baseline of version 1 is compared without the memory of tasks, and the table says so.
   *
   * @example report.compare("budgets.json").assert();
   * @throws When the file is missing, damaged or of a newer version.
   */
  compare(path: string | URL, options?: CompareOptions): Comparison;
}

/** The results of a benchmark, with one row for each case. */
export interface FullBenchReport extends BenchReport {
  /**
   * Returns one self-contained web page. For each case it charts the live bytes against the budget, and
   * lists the lines that held memory at the peak.
   *
   * @example await writeFile("budgets.html", report.html());
   */
  html(): string;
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

/** The report on these results. */
export function reportOf(results: readonly CaseResult[]): FullBenchReport {
  const rows = results.map(({ row }) => row);
  const table = [HEADER, ...rows.map(cellsOf)];
  return {
    ...outcomeOf(rows, table, "budget"),
    save(path, ...none) {
      checkNoOptions("save", none, "A tolerance is an option of compare");
      writeBaseline(path, rows);
    },
    compare(path, options) {
      const tolerance = toleranceOf(options);
      return compare(readBaseline(path), results, tolerance);
    },
    html: () => toHtml(results, table),
  };
}
