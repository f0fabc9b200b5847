// Each place in the code has a number of its own. Its low bits choose a slot of the caches, which others may share.

/** Gives the slot of a place. */
export const SLOT_MASK = 0x3fff;

/** A cache in which each slot has `value`. */
export function filledSlots<T>(value: T): T[] {
  return Array.from({ length: SLOT_MASK + 1 }, () => value);
}
