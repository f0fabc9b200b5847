/** What a pool can ask of a thread or process. All three take their turn in one line. */
export const Kind = {
  /** Run a task. */
  TASK: 0,
  /** Import a task and open what it uses. Its input is the task's address; without one it does nothing. */
  LOAD: 1,
  /** Close what was opened. */
  CLOSE: 2,
} as const;

/** The most orders that one thread or process holds at once. A power of two. */
export const SLOTS = 512;

/** The slot that lies `count` after `slot`. */
export function slotAfter(slot: number, count: number): number {
  return (slot + count) & (SLOTS - 1);
}

/** How long a side looks for the other's answer before it sleeps, where spinning pays. */
export const SPIN_MS = 0.05;
