import { checkCount, checkFunction, checkName, checkOptions } from "../common/options.ts";
import type { Size } from "../common/size.ts";
import { show } from "../common/text.ts";
import { type Budget, parseBudget, USAGE_LINES } from "../testing/budget.ts";
import { checkParents, type Optional, type Resources } from "../testing/resources.ts";
import { type BenchReport, type FullBenchReport, reportOf } from "./report.ts";
import { type Case, type CaseResult, runCase } from "./run-case.ts";

/** How long a benchmark times each case. Timing goes on until both values are reached. */
export interface BudgetBenchOptions {
  /** Milliseconds of timing for each case. Default: 500. */
  time?: number | undefined;
  /** The fewest samples of each case. Default: 10. */
  iterations?: number | undefined;
}

/** Limits on what one call of a benchmark case may use. */
export interface BenchBudget extends Budget {
  /** A limit on the estimate of what a call allocates without its allocator. Leave some room. */
  heapBytesPerOp?: Size | undefined;
}

/** The budget of a case, and the resources that it gets instead of the defaults. */
export interface CaseOptions extends Optional<Resources> {
  budget?: BenchBudget | undefined;
}

/** A `FullBudgetBench` whose report has no `html()`. It exists for compatibility: use `FullBudgetBench`. */
export interface BudgetBench {
  /** Adds a case, which may be async and must free what it allocates. Nothing is called until `run()`. */
  add(name: string, fn: (resources: Resources) => unknown, options?: CaseOptions): BudgetBench;
  /** Runs the cases in turn. It rejects with the error of a case that throws. */
  run(): Promise<BenchReport>;
}

/** A benchmark whose cases are held to budgets, as `budgetBench` returns. */
export interface FullBudgetBench extends BudgetBench {
  add(name: string, fn: (resources: Resources) => unknown, options?: CaseOptions): FullBudgetBench;
  run(): Promise<FullBenchReport>;
}

function caseOf(name: string, fn: Case["fn"], options: CaseOptions | undefined): Case {
  checkName("add: name", name);
  const where = `Case ${show(name)}`;
  checkFunction(`${where}: fn`, fn);
  checkParents(where, options, ["budget"]);
  const { budget = {}, ...own } = options ?? {};
  const limits = parseBudget(`${where}: budget`, budget, [...USAGE_LINES, "heapBytesPerOp"]);
  if (limits.leakedBytes)
    throw new RangeError(`${where}: budget: leakedBytes can only be 0, since a leak fails its row`);
  return { name, fn, limits, own };
}

/**
 * Creates a benchmark that times functions with tinybench, and holds each one to a budget.
 *
 * Timing uses untracked resources. One separate call gives the exact counts.
 *
 * If only a later call of a case returns a promise, the timing starts again and awaits every call.
 *
 * @example
 * const report = await budgetBench({ time: 200 })
 *   .add("parse", ({ allocator }) => parse(allocator, text), { budget: { peakBytes: "4 KiB" } })
 *   .run();
 * report.assert();
 */
export function budgetBench(options?: BudgetBenchOptions): FullBudgetBench {
  checkOptions("budgetBench", options, ["time", "iterations"]);
  const { time = 500, iterations = 10 } = options ?? {};
  const duration = {
    timeMs: checkCount("budgetBench: time", time, 0),
    iterations: checkCount("budgetBench: iterations", iterations, 1),
  };
  const cases = new Map<string, Case>();
  const bench: FullBudgetBench = {
    add(name, fn, caseOptions) {
      if (cases.has(name)) throw new RangeError(`add: there is already a case named ${show(name)}`);
      cases.set(name, caseOf(name, fn, caseOptions));
      return bench;
    },
    async run() {
      const results: CaseResult[] = [];
      for (const each of cases.values()) results.push(await runCase(each, duration));
      return reportOf(results);
    },
  };
  return bench;
}
