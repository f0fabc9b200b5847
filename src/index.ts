/// <reference lib="esnext.disposable" preserve="true" />
/// <reference types="node" preserve="true" />
export type { Allocator, AllocOptions, Block, BlockType } from "./allocator/allocator.ts";
export {
  type ArenaAllocator,
  type ArenaAllocatorOptions,
  arenaAllocator,
  type RetentionStats,
} from "./allocator/arena.ts";
export { ArrayList } from "./allocator/array-list.ts";
export {
  type CappedAllocator,
  type CappedAllocatorOptions,
  type CappedAllocatorStats,
  cappedAllocator,
} from "./allocator/capped.ts";
export { dupe, encodeUtf8 } from "./allocator/copy.ts";
export { fallbackAllocator } from "./allocator/fallback.ts";
export { type FixedBufferAllocator, fixedBufferAllocator } from "./allocator/fixed-buffer.ts";
export { heapAllocator } from "./allocator/heap.ts";
export { readAll, readFile } from "./allocator/read.ts";
export { sharedAllocator } from "./allocator/shared.ts";
export { type SlabAllocator, type SlabAllocatorOptions, slabAllocator } from "./allocator/slab.ts";
export {
  type TrackingAllocator,
  type TrackingAllocatorStats,
  trackingAllocator,
} from "./allocator/tracking.ts";
export { type ArenaChannel, arenaChannel } from "./channel/arena.ts";
export { type CappedChannelOptions, cappedChannel } from "./channel/capped.ts";
export type { Channel, Receiver, SignalOptions } from "./channel/channel.ts";
export { type EventBus, eventChannel } from "./channel/event.ts";
export { type HttpChannelOptions, httpChannel } from "./channel/http.ts";
export { type PortReceiver, portReceiver } from "./channel/port/receiver.ts";
export { type PortChannel, type PortChannelOptions, portChannel } from "./channel/port/sender.ts";
export { type QueueChannel, type QueueChannelOptions, queueChannel } from "./channel/queue.ts";
export { type Selected, select } from "./channel/select.ts";
export {
  type TrackingChannel,
  type TrackingChannelOptions,
  type TrackingChannelStats,
  trackingChannel,
} from "./channel/tracking.ts";
export { type Deferred, defer } from "./core/defer.ts";
export {
  AllokitError,
  BudgetExceededError,
  ChannelClosedError,
  DeliveryError,
  DisposedError,
  type ErrorCode,
  FailureSweepError,
  InvalidFreeError,
  type Leak,
  LeakError,
  MemoryCorruptedError,
  OutOfMemoryError,
  TaskLoadError,
  TaskTimeoutError,
  WiringError,
  WorkerCrashedError,
} from "./core/errors.ts";
export type { LeakTracker, TrackingOptions } from "./core/leaks.ts";
export { formatBytes, parseBytes, type Size } from "./core/size.ts";
export { type ArenaPool, arenaPool } from "./pool/arena.ts";
export { type CappedPoolOptions, cappedPool } from "./pool/capped.ts";
export { type InlinePool, inlinePool } from "./pool/inline.ts";
export { type ParallelMapOptions, parallelMap } from "./pool/parallel-map.ts";
export type { RunOptions, ThreadPool, Transferable } from "./pool/pool.ts";
export { defineTask, type Task, type TaskContext } from "./pool/task.ts";
export { type TrackingPool, type TrackingPoolStats, trackingPool } from "./pool/tracking.ts";
export type { WorkerPoolStats } from "./pool/worker/scheduler.ts";
export { type WorkerPool, type WorkerPoolOptions, workerPool } from "./pool/worker-pool.ts";
