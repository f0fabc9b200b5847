/// <reference lib="esnext.disposable" preserve="true" />
/// <reference types="node" preserve="true" />
export type { RequestRefusal } from "./refusal.ts";
export { type Admit, type RequestBudgetOptions, requestBudget } from "./request-budget.ts";
export type { RequestScope } from "./scope.ts";
