import { defer } from "../internal/defer.ts";
import { OutOfMemoryError } from "../internal/errors.ts";
import { checkNoOptions } from "../internal/options.ts";
import { parseSize, type Size } from "../internal/size.ts";
import { type Allocator, chargeSymbol, checkAllocator } from "./allocator.ts";

/** Memory that is counted, though no allocator gave it. */
export interface Charge extends Disposable {
  /** Ends the charge. Calling it again is harmless. */
  dispose(): void;
}

/**
 * Has every cap and tracker from `allocator` down count `bytes` as one allocation, until the result is
 * disposed. It takes no memory: it stands for what a decoder, a GPU or an addon is about to take. A
 * forgotten charge is a leak even at 0 bytes, so any handle can be tracked.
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
