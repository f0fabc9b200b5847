// What the main entry exports of this folder.
export { type ArenaPool, arenaPool } from "./arena.ts";
export { type CappedPoolOptions, cappedPool } from "./capped.ts";
export { type InlinePool, type InlinePoolOptions, inlinePool } from "./inline.ts";
export { type ParallelMapOptions, parallelMap } from "./parallel-map.ts";
export { type PerThread, perThread } from "./per-thread.ts";
export type { RunOptions, ThreadPool, Transferable } from "./pool.ts";
export type { RunReport } from "./report.ts";
export { runStream } from "./run-stream.ts";
export { defineTask, type Task, type TaskContext } from "./task.ts";
export {
  type TrackingPool,
  type TrackingPoolOptions,
  type TrackingPoolStats,
  trackingPool,
} from "./tracking.ts";
export { transferring } from "./transferring.ts";
