// What the main entry exports of this folder.
export type { ManagedPool, WorkerPool } from "./managed-pool.ts";
export { type ProcessPoolOptions, processPool } from "./process-pool.ts";
export type { WorkerPoolStats } from "./scheduler/worker-set.ts";
export { type WorkerPoolOptions, workerPool } from "./worker-pool.ts";
