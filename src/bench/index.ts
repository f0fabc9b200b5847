export type { Overrun } from "../testing/budget.ts";
export {
  type BenchBudget,
  type BudgetBench,
  type BudgetBenchOptions,
  budgetBench,
  type CaseOptions,
  type FullBudgetBench,
} from "./budget-bench.ts";
export type { CompareOptions, Comparison, ComparisonRow } from "./comparison.ts";
export {
  type HeapProfile,
  type HeapProfileNode,
  type HeapProfileOptions,
  heapProfile,
} from "./heap-profile.ts";
export type { BenchReport, FullBenchReport } from "./report.ts";
export type { BenchRow } from "./run-case.ts";
