export type { Overrun } from "../internal/budget.ts";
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
export type { BenchReport, BenchRow, FullBenchReport } from "./report.ts";
