/** The most jobs that one worker holds at once. A power of two. */
export const SLOTS = 512;

/** The slot that lies `count` after `slot`. */
export function slotAfter(slot: number, count: number): number {
  return (slot + count) & (SLOTS - 1);
}

/** How long a thread busy-waits for the other side before it sleeps, where that pays. */
export const SPIN_MS = 0.05;
