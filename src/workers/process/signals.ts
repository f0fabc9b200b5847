import { builtin } from "../../platform/node.ts";

/**
 * The signals that ask a program to stop. A service manager sends them to all of its processes at once. Only the
 * parent should act on them, since it may want to finish its work first. When it ends, its children do too.
 */
export const STOP_SIGNALS = ["SIGTERM", "SIGINT", "SIGHUP"] as const;

/** Makes this process ignore the stop signals. It returns a function that undoes that for one, given its number. */
export function ignoreStopSignals(): (signalNumber: unknown) => void {
  const listener = (): void => {};
  for (const signal of STOP_SIGNALS) process.on(signal, listener);
  return (signalNumber) => {
    const signal = STOP_SIGNALS.find((name) => builtin("os").constants.signals[name] === signalNumber);
    if (signal !== undefined) process.off(signal, listener);
  };
}
