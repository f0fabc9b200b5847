// What the entries for test runners share.
import type { TrackingAllocator } from "../allocator/tracking.ts";
import type { TrackingChannel } from "../channel/tracking.ts";
import type { TrackingPool } from "../pool/tracking.ts";

/** What a test is given. Every attempt of every test gets its own. */
export interface TestResources {
  /** A `testingAllocator()`. */
  allocator: TrackingAllocator;
  /** A `testingPool()`. */
  pool: TrackingPool;
  /** A `testingChannel()`, for messages of any type. */
  channel: TrackingChannel<unknown>;
}
