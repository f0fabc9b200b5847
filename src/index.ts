/// <reference lib="esnext.disposable" preserve="true" />
/// <reference types="node" preserve="true" />
export * from "./allocator/index.ts";
export * from "./channel/index.ts";
export { ArrayList } from "./collections/array-list.ts";
export type { ByteSource } from "./collections/byte-source.ts";
export { type ReadAllOptions, readAll, readFile } from "./collections/read.ts";
export { type Deferred, defer } from "./common/defer.ts";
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
} from "./common/errors.ts";
export { formatBytes, parseBytes, type Size } from "./common/size.ts";
export type { LeakTracker, TrackingOptions } from "./common/tracking.ts";
export * from "./pool/index.ts";
export * from "./workers/index.ts";
