// One call of a function with testing resources, as the sweeps and the check of orders make many of.
import { type Leak, LeakError, pointAt, TaskTimeoutError } from "../common/errors.ts";
import { attempt } from "../internal/calls/calls.ts";
import { hasUserFrame } from "../platform/stack/user-frames.ts";
import { disposeResources, type TestResources } from "./resources.ts";
import { describeWaits } from "./waits/report.ts";
import { watchForStall } from "./waits/stall.ts";
import { currentWaitLog, WaitLog } from "./waits/wait-log.ts";

/** What came of one call. */
export interface Outcome {
  result?: unknown;
  thrown?: { readonly error: unknown };
  /** Present if it never settled. */
  stall?: TaskTimeoutError;
  /** What the trackers raised at its end. */
  faults: Error[];
}

/** How a check follows one call. */
export interface TrialOptions {
  readonly stallMs: number;
  /** What the check is trying, as the first lines of a report. */
  heading(): string;
  /** A count of what happens that the resources do not count. */
  progress?(): number;
  /** Called while nothing happens, as `watchForStall` does. It returns whether something will. */
  resume?(isStall: boolean): boolean;
  /** Called at the end, before the resources are disposed. */
  end(): void;
}

function progressOf({ allocator, pool, channel }: TestResources): number[] {
  const [memory, runs, sends] = [allocator.stats(), pool.stats(), channel.stats()];
  return [memory.allocations, memory.liveBytes, runs.tasks, runs.pending, sends.messages, sends.pending];
}

function stallError(log: WaitLog, { stallMs, heading }: TrialOptions): TaskTimeoutError {
  const waits = log.waits();
  const error = new TaskTimeoutError(
    `${heading()}\nNothing happened for ${stallMs} ms. ${describeWaits(waits)}\nIf it is only slow, raise stallMs`,
  );
  pointAt(error, waits.find(({ site }) => hasUserFrame(site))?.site ?? {});
  return error;
}

/** Calls `call` and waits until it settles or stalls. Then it disposes `resources`. */
export async function runTrial(
  call: () => unknown,
  resources: TestResources,
  options: TrialOptions,
): Promise<Outcome> {
  const { stallMs, heading } = options;
  const outer = currentWaitLog();
  const log = stallMs === Infinity && outer === undefined ? undefined : new WaitLog(outer, heading);
  let stopWatching: (() => void) | undefined;
  const outcome = await new Promise<Omit<Outcome, "faults">>((resolve) => {
    attempt(() => (log === undefined ? call() : log.run(call))).then(
      (result) => resolve({ result }),
      (error: unknown) => resolve({ thrown: { error } }),
    );
    if (log === undefined) return;
    stopWatching = watchForStall(
      stallMs,
      () => [...progressOf(resources), log.served, options.progress?.()].join(),
      (isStall) => {
        if (!options.resume?.(isStall) && isStall) resolve({ stall: stallError(log, options) });
      },
    );
  });
  stopWatching?.();
  log?.close();
  options.end();
  return { ...outcome, faults: await disposeResources(resources) };
}

/** Throws a fault of the memory or a stall, which explain whatever else went wrong. */
export function throwIfBroken({ faults, stall }: Outcome, heading: string): void {
  const corruption = faults.find((fault) => !(fault instanceof LeakError));
  if (corruption !== undefined) {
    // Its stack keeps its own lines: a sanitizer's message has one that reads as a frame.
    corruption.stack = corruption.stack?.replace(": ", () => `: ${heading}\n`);
    corruption.message = `${heading}\n${corruption.message}`;
    throw corruption;
  }
  if (stall !== undefined) throw stall;
}

/** Throws what the trackers found, after `heading`, with the stack of the line at fault. */
export function throwFaults(outcome: Outcome, heading: string): void {
  throwIfBroken(outcome, heading);
  const { faults, thrown } = outcome;
  if (faults.length === 0) return;
  const reports = faults.map(({ message }) => message).join("\n");
  const leaks = faults.flatMap((fault): readonly Leak[] => (fault as LeakError).leaks);
  const error = new LeakError(`${heading}\n${reports}`, { leaks, ...(thrown && { cause: thrown.error }) });
  pointAt(error, { stack: faults[0]?.stack });
  throw error;
}
