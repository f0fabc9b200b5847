import { after, type Cancel } from "../../platform/clock.ts";

/** It counts quiet periods and not the time, so that a long computation counts as one period. */
const PERIODS = 10;

/** Calls `onQuiet` for each period in which `progress` gives the same answer. `isStall` says that it has for `stallMs`. */
export function watchForStall(
  stallMs: number,
  progress: () => unknown,
  onQuiet: (isStall: boolean) => void,
): Cancel {
  let last = progress();
  let quietPeriods = 0;
  const look = (): void => {
    cancel = after(Math.ceil(stallMs / PERIODS), look);
    const now = progress();
    quietPeriods = now === last ? quietPeriods + 1 : 0;
    last = now;
    if (quietPeriods > 0) onQuiet(quietPeriods >= PERIODS);
  };
  let cancel = after(Math.ceil(stallMs / PERIODS), look);
  return () => cancel();
}
