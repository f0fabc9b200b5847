import type { Allocator } from "../allocator/allocator.ts";
import { forward } from "../channel/channel.ts";
import { nextTurn } from "../platform/clock.ts";
import { type CallSite, captureCallSite } from "../platform/stack/capture.ts";
import { describeCallSite } from "../platform/stack/user-frames.ts";
import { checkedRun, type ThreadPool } from "../pool/pool.ts";
import {
  failureHookFor,
  type Interceptor,
  interceptAllocations,
  interceptRuns,
  interceptSends,
  isSameFailure,
} from "./failing.ts";
import { type Optional, type Resources, testingResources } from "./resources.ts";
import { type Outcome, runTrial } from "./trial.ts";

/** The kinds of call that a sweep fails, in its order. */
export const KINDS = ["allocation", "run", "send", "task allocation"] as const;

/** A kind of call. */
export type Kind = (typeof KINDS)[number];

/** The one call that is to fail in a trial. */
export interface Point {
  readonly kind: Kind;
  readonly index: number;
  /** How many calls there are of its kind. */
  readonly total: number;
}

/** What a sweep notes during one call of the function. */
interface Notes {
  readonly counts: Record<Kind, number>;
  injected?: { readonly error: Error; readonly site: CallSite; readonly hint: string };
  /** What runs have rejected with, since the failure was injected. */
  readonly runErrors: Set<unknown>;
  /** Whether a run succeeded before any of those. Tasks run one at a time, so a task's failure was then that run's. */
  hasRunSucceeded?: boolean;
}

/** What came of one call of the function. */
export interface SweepTrial extends Notes, Outcome {}

/** What every trial of one sweep is given. */
export interface SweepSettings {
  readonly parents: Optional<Resources>;
  readonly stallMs: number;
}

/** Which call has been failed, for the start of a report. */
export function headingOf({ injected }: Notes, point: Point | undefined): string {
  if (injected === undefined || point === undefined) return "With no failure at all";
  const { kind, index, total } = point;
  return `When ${kind} ${index + 1} of ${total} (${injected.hint}) failed, at ${describeCallSite(injected.site)}`;
}

/** Whether `error` is `injected`, or wraps it at any depth. */
export function carries(error: unknown, injected: Error): boolean {
  const seen = new Set([error]);
  for (const current of seen) {
    // The last two are those of a SuppressedError, which `using` throws.
    const { cause, errors, error: inner, suppressed } = Object(current) as Record<string, unknown>;
    for (const next of [cause, inner, suppressed, ...(Array.isArray(errors) ? errors : [])]) seen.add(next);
  }
  return [...seen].some((found) => isSameFailure(found, injected));
}

/** Calls `fn` with new resources over `parents`, and fails the call at `point`, if there is one. */
export async function runSweepTrial(
  fn: (resources: Resources) => unknown,
  { parents, stallMs }: SweepSettings,
  point?: Point,
): Promise<SweepTrial> {
  const trial: Notes = {
    counts: { allocation: 0, run: 0, send: 0, "task allocation": 0 },
    runErrors: new Set(),
  };
  let isOver = false;
  /** Without a `hint`, the hint is the `failAt` with which a failing wrapper would fail the same call. */
  const interceptor = (kind: Kind, hint?: string): Interceptor => {
    let failAt = -1;
    return (failure) => {
      failAt++;
      if (isOver || trial.counts[kind]++ !== point?.index || kind !== point.kind) return;
      trial.injected = {
        error: failure("the failure sweep fails this call on purpose"),
        site: captureCallSite(),
        hint: hint ?? `failAt: ${failAt}`,
      };
      throw trial.injected.error;
    };
  };
  const sweepAllocator = (parent: Allocator, kind: Kind, hint?: string): Allocator => {
    const hook = failureHookFor(interceptor(kind, hint ?? "inside an arena or a slab"));
    return interceptAllocations(parent, interceptor(kind, hint), hook);
  };
  const { channel } = parents;
  const resources = testingResources(
    {
      ...parents,
      // A send takes a turn of the event loop, as a real one would, so one that is abandoned shows.
      async channel(message, options) {
        if (channel !== undefined) await forward(channel, message, options?.signal);
        await nextTurn();
      },
    },
    { wrap: (scratch) => sweepAllocator(scratch, "task allocation", "of scratch memory") },
  );
  const pool: ThreadPool = {
    ...resources.pool,
    run: checkedRun(async (task, input, _settings, options) => {
      const result = await resources.pool.run(task, input, options);
      trial.hasRunSucceeded ||= trial.injected !== undefined && trial.runErrors.size === 0;
      return result;
    }, resources.pool),
  };
  const call = (): unknown =>
    fn({
      allocator: sweepAllocator(resources.allocator, "allocation"),
      pool: interceptRuns(pool, interceptor("run"), (error) => {
        if (trial.injected !== undefined) trial.runErrors.add(error);
      }),
      channel: interceptSends(resources.channel, interceptor("send")),
    });
  const outcome = await runTrial(call, resources, {
    stallMs,
    heading: () => `${headingOf(trial, point)}:`,
    progress: () => trial.counts.allocation + trial.counts["task allocation"],
    end() {
      isOver = true;
    },
  });
  return { ...trial, ...outcome };
}
