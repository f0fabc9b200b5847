import { defer } from "../common/defer.ts";
import { OutOfMemoryError } from "../common/errors.ts";
import { checkNoOptions } from "../common/options.ts";
import { parseSize, type Size } from "../common/size.ts";
import { type Allocator, chargeSymbol, checkAllocator } from "./allocator.ts";

/** Memory that caps and trackers count, although it did not come from an allocator. */
export interface Charge extends Disposable {
  /** Ends the charge. Calling it again is harmless. */
  dispose(): void;
}

/**
 * Counts `bytes` against an allocator's caps and trackers, without allocating anything.
 *
 * Use it for memory that a decoder, a GPU or an addon is about to take. It counts as one allocation until
 * you dispose the result. A charge that is never disposed is a leak even at 0 bytes, so it can track any
 * handle.
 *
 * `maxBlockBytes`, `maxAllocations` and a task's `maxBytes` apply to it, and a failure sweep fails it. An arena's
 * reset ends it. A fallback allocator charges its secondary. It stops at a wrapper that has no `chargeSymbol`
 * method.
 *
 * @example using held = charge(allocator, width * height * 4);
 * @throws {OutOfMemoryError} When a cap refuses. Nothing is then charged.
 */
export function charge(allocator: Allocator, bytes: Size, ...none: []): Charge {
  checkNoOptions("charge", none);
  checkAllocator("charge: allocator", allocator);
  // A size computed from a forged header may be this large. It is refused as a length would be.
  if (typeof bytes === "number" && bytes > Number.MAX_SAFE_INTEGER) {
    throw new OutOfMemoryError(`No allocator has room for a charge of ${bytes} bytes`);
  }
  return chargeThrough(allocator, parseSize(bytes, "charge: bytes"));
}

/** Passes a checked charge on to `parent`. Its end, which happens once, also calls `onEnd`. */
export function chargeThrough(parent: Allocator, bytes: number, onEnd?: () => void): Charge {
  const below = parent[chargeSymbol]?.(bytes);
  const { dispose } = defer(() => {
    onEnd?.();
    below?.dispose();
  });
  return { dispose, [Symbol.dispose]: dispose };
}
