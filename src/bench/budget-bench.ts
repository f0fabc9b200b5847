import { type Budget, parseBudget, USAGE_LINES } from "../internal/budget.ts";
import { checkCount, checkFunction, checkName, checkOptions } from "../internal/options.ts";
import type { Size } from "../internal/size.ts";
import { show } from "../internal/text.ts";
import { checkParents, type Resources } from "../testing/resources.ts";
import { type BenchReport, type BenchRow, reportOf } from "./report.ts";
import { type Case, runCase } from "./run-case.ts";

/** The options of a benchmark. Each case is timed until it has reached both. */
export interface BudgetBenchOptions {
  /** Milliseconds of timing for each case. Default: 500. */
  time?: number;
  /** The fewest samples of each case. Default: 10. */
  iterations?: number;
}

/** Upper bounds on one call of a case. */
export interface BenchBudget extends Budget {
  /** A bound on the estimate of what it allocates without its allocator. Leave it some room. */
  heapBytesPerOp?: Size;
}

/** The budget of a case, and the resources that it gets instead of the defaults. */
export interface CaseOptions extends Partial<Resources> {
  budget?: BenchBudget;
}

/** A benchmark whose cases are held to budgets. */
export interface BudgetBench {
  /** Adds a case, which may be async and must give back what it takes. Nothing is called until `run()`. */
  add(name: string, fn: (resources: Resources) => unknown, options?: CaseOptions): BudgetBench;
  /** Runs the cases in turn. It rejects with the error of a case that throws. */
  run(): Promise<BenchReport>;
}

function caseOf(name: string, fn: Case["fn"], options: CaseOptions | undefined): Case {
  checkName("add: name", name);
  const where = `Case ${show(name)}`;
  checkFunction(`${where}: fn`, fn);
  checkOptions(where, options, ["budget", "allocator", "pool", "channel"]);
  const { budget = {}, ...own } = options ?? {};
  checkParents(where, own);
  const limits = parseBudget(`${where}: budget`, budget, [...USAGE_LINES, "heapBytesPerOp"]);
  if (limits.leakedBytes)
    throw new RangeError(`${where}: budget: leakedBytes can only be 0, since a leak fails its row`);
  return { name, fn, limits, own };
}

/**
 * Times functions with tinybench, and holds them to budgets on exact counts. Timing uses untracked
 * resources; a separate call counts.
 *
 * @example
 * const report = await budgetBench({ time: 200 })
 *   .add("parse", ({ allocator }) => parse(allocator, text), { budget: { peakBytes: "4 KiB" } })
 *   .run();
 * report.assert();
 */
export function budgetBench(options?: BudgetBenchOptions): BudgetBench {
  checkOptions("budgetBench", options, ["time", "iterations"]);
  const { time = 500, iterations = 10 } = options ?? {};
  const duration = {
    timeMs: checkCount("budgetBench: time", time, 0),
    iterations: checkCount("budgetBench: iterations", iterations, 1),
  };
  const cases = new Map<string, Case>();
  const bench: BudgetBench = {
    add(name, fn, caseOptions) {
      if (cases.has(name)) throw new RangeError(`add: there is already a case named ${show(name)}`);
      cases.set(name, caseOf(name, fn, caseOptions));
      return bench;
    },
    async run() {
      const rows: BenchRow[] = [];
      for (const each of cases.values()) rows.push(await runCase(each, duration));
      return reportOf(rows);
    },
  };
  return bench;
}
