import type { Allocator } from "../allocator/allocator.ts";
import { FailureSweepError, pointAt } from "../common/errors.ts";
import { checkFunction, timeoutLimit } from "../common/options.ts";
import { messageOf, plural, show } from "../common/text.ts";
import { wasDropped } from "../pool/run-stream.ts";
import { checkParents, type Optional, type Resources } from "./resources.ts";
import {
  carries,
  headingOf,
  KINDS,
  type Kind,
  type Point,
  runSweepTrial,
  type SweepSettings,
  type SweepTrial,
} from "./sweep-trial.ts";
import { throwFaults } from "./trial.ts";

/** The options of a failure sweep. `allocator`, `pool` and `channel` go under the sweep's own wrappers. */
export interface SweepOptions extends Optional<Resources> {
  /**
   * Whether the code may handle a failure, and then succeed or throw an error of its own. By default a
   * task may do so when its scratch memory is refused, and the swept function may not.
   */
  allowRecovery?: boolean | undefined;
  /**
   * If nothing happens on the resources for this long, the sweep rejects with `ERR_TASK_TIMEOUT`. It says which
   * call it had failed, and who waits. By default it waits for ever.
   */
  stallMs?: number | undefined;
}

function countVaries(kind: Kind, expected: number, seen: number): FailureSweepError {
  return new FailureSweepError(
    `The function made ${plural(expected, kind)} at first and ${seen} in a later trial. ` +
      "A sweep needs the same calls each time: look for randomness, a cache or state that outlives a call",
  );
}

function judge(trial: SweepTrial, point: Point, allowRecovery: boolean | undefined): void {
  const { kind, total } = point;
  const { injected, thrown, stall } = trial;
  if (injected === undefined) {
    if (stall !== undefined) throw stall;
    if (thrown !== undefined) throw thrown.error;
    throw countVaries(kind, total, trial.counts[kind]);
  }
  const when = headingOf(trial, point);
  throwFaults(trial, `${when}:`);
  if (thrown !== undefined && carries(thrown.error, injected.error)) return;
  // A double free on the way out is no recovery.
  const isMisuse = /^ERR_(INVALID_FREE|MEMORY_CORRUPTED)$/.test(String(Object(thrown?.error).code));
  const runErrors = [...trial.runErrors];
  const hasStayedInTask =
    kind === "task allocation" &&
    !runErrors.some((error) => carries(error, injected.error) && !wasDropped(error));
  // A loop that is left early gets nothing of what its task did while it ran ahead.
  const wasLeftBehind = hasStayedInTask && !trial.hasRunSucceeded && runErrors.some(wasDropped);
  const isExcused = wasLeftBehind || (allowRecovery ?? hasStayedInTask);
  if (isExcused && !isMisuse) return;
  const outcome =
    thrown === undefined ? "succeeded all the same" : `threw something else: ${messageOf(thrown.error)}`;
  const advice = isMisuse
    ? ""
    : "\n  Let the failure through, or wrap it as a cause. If it is handled on purpose, pass { allowRecovery: true }";
  const error = new FailureSweepError(
    `${when}, the function ${outcome}${advice}`,
    thrown && { cause: thrown.error },
  );
  pointAt(error, injected.site);
  throw error;
}

async function countCalls(
  fn: (resources: Resources) => unknown,
  settings: SweepSettings,
): Promise<SweepTrial["counts"]> {
  const trial = await runSweepTrial(fn, settings);
  if (trial.thrown !== undefined) throw trial.thrown.error;
  throwFaults(trial, `${headingOf(trial, undefined)}:`);
  return trial.counts;
}

async function sweep(
  where: string,
  fn: (resources: Resources) => unknown,
  options: SweepOptions | undefined,
): Promise<void> {
  checkParents(where, options, ["allowRecovery", "stallMs"]);
  const { allowRecovery, stallMs, ...parents } = options ?? {};
  if (allowRecovery !== undefined && typeof allowRecovery !== "boolean") {
    throw new TypeError(`${where}: allowRecovery must be true or false, got ${show(allowRecovery)}`);
  }
  const settings = { parents, stallMs: timeoutLimit(`${where}: stallMs`, stallMs) };
  const counts = await countCalls(fn, settings);
  for (const kind of KINDS) {
    for (let index = 0; index < counts[kind]; index++) {
      const point = { kind, index, total: counts[kind] };
      judge(await runSweepTrial(fn, settings, point), point, allowRecovery);
    }
  }
  // A count that falls shows above. One that grows would hide the calls that were never failed.
  const recount = await countCalls(fn, settings);
  for (const kind of KINDS)
    if (recount[kind] !== counts[kind]) throw countVaries(kind, counts[kind], recount[kind]);
}

/**
 * Makes each allocation of a function fail in turn, and checks that it cleans up and reports the failure.
 *
 * It calls `fn` once to count, once for each allocation, and once more to confirm the count. Charges count
 * too, and so do allocations in an arena or a slab that `fn` puts on top. `fn` must free all that it
 * allocates, and may be async.
 *
 * A fixed buffer, a free list and a fallback's other allocator add no failure points. A `failingAllocator` sees
 * only the chunks of an arena or a slab, so a failure inside one has no `failAt`.
 *
 * @example await checkAllAllocationFailures((allocator) => allocator.free(parse(allocator, text)));
 * @throws {LeakError} When a failure makes it leak.
 * @throws {FailureSweepError} When it swallows a failure, or its count of allocations varies.
 */
export async function checkAllAllocationFailures(
  fn: (allocator: Allocator) => unknown,
  options?: SweepOptions,
): Promise<void> {
  checkFunction("checkAllAllocationFailures: fn", fn);
  await sweep("checkAllAllocationFailures", ({ allocator }) => fn(allocator), options);
}

/**
 * Makes each allocation, run and send of a function fail in turn, and checks that it cleans up.
 *
 * It works as `checkAllAllocationFailures` does. On the default pool it also fails each allocation of a
 * task's scratch memory. A run or a send that has not settled when `fn` settles is a leak.
 *
 * To repeat a failure in a task, use `inlinePool({ allocator: failingAllocator(…) })`.
 *
 * @example await checkAllFailures(({ pool }) => parallelSum(pool, [1, 2, 3]));
 */
export async function checkAllFailures(
  fn: (resources: Resources) => unknown,
  options?: SweepOptions,
): Promise<void> {
  checkFunction("checkAllFailures: fn", fn);
  await sweep("checkAllFailures", fn, options);
}
