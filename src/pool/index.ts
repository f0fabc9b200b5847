// What the main entry exports of this folder.
export { type ArenaPool, arenaPool } from "./arena.ts";
export { type CappedPoolOptions, cappedPool } from "./capped.ts";
export { type InlinePool, type InlinePoolOptions, inlinePool } from "./inline.ts";
export { type ParallelMapOptions, parallelMap } from "./parallel-map.ts";
export { type PerThread, perThread } from "./per-thread.ts";
export type { RunOptions, ThreadPool, Transferable } from "./pool.ts";
export { type ProcessPoolOptions, processPool } from "./process-pool.ts";
export type { WorkerPoolStats } from "./scheduler/crew.ts";
export type { ManagedPool, WorkerPool } from "./scheduler/front.ts";
export { defineTask, type Task, type TaskContext } from "./task.ts";
export { type TrackingPool, type TrackingPoolStats, trackingPool } from "./tracking.ts";
export { transferring } from "./transferring.ts";
export { type WorkerPoolOptions, workerPool } from "./worker-pool.ts";
