/// <reference lib="esnext.disposable" preserve="true" />
/// <reference types="node" preserve="true" />
export * from "./allocator/index.ts";
export * from "./channel/index.ts";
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
export * from "./pool/index.ts";
