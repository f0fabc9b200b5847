/// <reference lib="esnext.disposable" preserve="true" />
/// <reference types="node" preserve="true" />
export type { AdmitOptions, RequestBudgetOptions } from "./options.ts";
export type { RequestRefusal } from "./refusal.ts";
export { type Admit, type RequestBudget, requestBudget } from "./request-budget.ts";
export type { RequestScope } from "./scope.ts";
export type { FetchScope } from "./web/admit.ts";
