import { isWorthRetrying } from "../allocator/blocks/block.ts";
import type { OutOfMemoryError } from "../common/errors.ts";

/** The size of a collection's first block, unless it is given a capacity. */
export const FIRST_BLOCK_BYTES = 64;

/** By how many bytes a request missed. It is 0 if that is unknown, and NaN if asking for less is pointless. */
function shortfallBytes(error: unknown): number {
  if (!isWorthRetrying(error)) return Number.NaN;
  const { limit = Infinity, used = 0, requested = Number.NaN } = error as OutOfMemoryError;
  return Math.max(0, used + requested - limit);
}

/**
 * Calls `resize` with the `wanted` capacity, and after each refusal with a smaller one, down to `needed`.
 * So spare capacity never causes a refusal. `unitBytes` is what one more unit of capacity takes.
 */
export function growWithinCap(
  needed: number,
  wanted: number,
  unitBytes: number,
  resize: (capacity: number) => void,
): void {
  let capacity = Math.max(needed, wanted);
  for (;;) {
    try {
      resize(capacity);
      return;
    } catch (error) {
      const shortfall = shortfallBytes(error);
      if (capacity === needed || Number.isNaN(shortfall)) throw error;
      // Half of the spare capacity that might fit, which leaves room for the cap's other users.
      capacity = needed + Math.max(0, Math.floor((capacity - shortfall / unitBytes - needed) / 2));
    }
  }
}
