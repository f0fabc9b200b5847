import { after, type Cancel } from "../../platform/clock.ts";

/** It counts quiet periods and not the time, so that a long computation counts as one period. */
const PERIODS = 10;

/** Calls `onStall` whenever `progress` has given the same answer for `stallMs`. */
export function watchForStall(stallMs: number, progress: () => unknown, onStall: () => void): Cancel {
  let last = progress();
  let quietPeriods = 0;
  const look = (): void => {
    cancel = after(Math.ceil(stallMs / PERIODS), look);
    const now = progress();
    quietPeriods = now === last ? quietPeriods + 1 : 0;
    last = now;
    if (quietPeriods < PERIODS) return;
    quietPeriods = 0;
    onStall();
  };
  let cancel = after(Math.ceil(stallMs / PERIODS), look);
  return () => cancel();
}
