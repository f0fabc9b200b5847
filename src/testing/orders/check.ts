import { type Allocator, checkAllocator } from "../../allocator/allocator.ts";
import { FailureSweepError, pointAt } from "../../common/errors.ts";
import { checkCount, checkFunction, checkOptions, timeoutLimit } from "../../common/options.ts";
import { cut, messageOf, plural, show } from "../../common/text.ts";
import { userPlace } from "../../platform/stack/user-frames.ts";
import { checkNotFreed } from "../freed-memory.ts";
import type { TestResources } from "../resources.ts";
import { runTrial, throwFaults, throwIfBroken } from "../trial.ts";
import { findDifference, keepResult, type Result } from "./difference.ts";
import { nameOf, type Order, parseOrder } from "./order.ts";
import { scheduledResources } from "./resources.ts";
import { Schedule } from "./schedule.ts";
import { OrderSearch } from "./search.ts";

/** The options of `checkAllOrders`. */
export interface OrderOptions {
  /** How many threads the pool acts as if it had. Default: 3. */
  threads?: number | undefined;
  /** The most orders to try. Default: 100. */
  maxOrders?: number | undefined;
  /** The order to repeat, as a failure's message gives it. If it passes, its result is compared with oldest first. */
  order?: string | undefined;
  /** How long nothing may happen on the resources before it counts as a deadlock. Default: 1000. */
  stallMs?: number | undefined;
  /** The parent of the testing allocator. Default: the heap. */
  allocator?: Allocator | undefined;
}

/** What all orders of one check share. */
interface Check {
  readonly fn: (resources: TestResources) => unknown;
  readonly threads: number;
  readonly stallMs: number;
  readonly parent: Allocator | undefined;
}

/** An order that ended with no failure. */
interface Passed {
  readonly result: Result;
  readonly schedule: Schedule;
  /** `summary`, how to repeat the order, and what happened in it. */
  report(summary: string): string;
}

const MAX_THROWN_LENGTH = 2000;

function thrownError(heading: string, cause: unknown): FailureSweepError {
  const site = { stack: String(Object(cause).stack) };
  const place = userPlace(site);
  const message = `${heading}\nIt threw${place ? `, at ${place}` : ""}: ${cut(messageOf(cause), MAX_THROWN_LENGTH)}`;
  const error = new FailureSweepError(message, { cause });
  if (place !== undefined) pointAt(error, site);
  return error;
}

/** Calls the function in one order, and throws if that fails. `title` is what a report calls the order. */
async function tryOrder(check: Check, title: string, order: Order, search: OrderSearch): Promise<Passed> {
  const schedule = new Schedule((step, choices) => search.pick(order, step, choices));
  const resources = scheduledResources(schedule, check.threads, check.parent);
  const report = (summary: string): string => {
    const repeat = `To repeat it, pass { order: "${nameOf(order, schedule.picks)}" }`;
    return [`${summary}. ${repeat}`, ...schedule.describe()].join("\n  ");
  };
  const call = async (): Promise<unknown> => {
    const result = await check.fn({ ...resources });
    // All freed blocks read the same, and would pass for equal results.
    checkNotFreed(result, "was returned");
    return result;
  };
  const outcome = await runTrial(call, resources, {
    stallMs: check.stallMs,
    heading: () => report(`${title} did not finish`),
    progress: () => schedule.progress,
    resume: (isStall) => schedule.passOverIdleTask(isStall),
    end: () => schedule.end(),
  });
  search.endOrder();
  if (outcome.thrown === undefined && outcome.stall === undefined && outcome.faults.length === 0)
    return { result: keepResult(outcome.result), schedule, report };
  const heading = report(`${title} failed`);
  // A function that stops halfway leaks, and that must not hide why it stopped.
  if (outcome.thrown === undefined) throwFaults(outcome, heading);
  throwIfBroken(outcome, heading);
  throw thrownError(heading, outcome.thrown?.error);
}

async function repeatOrder(check: Check, name: string): Promise<number> {
  const [order, title] = [parseOrder("checkAllOrders: order", name), `Order ${show(name)}`];
  const { result, schedule, report } = await tryOrder(check, title, order, new OrderSearch(1));
  const { picks } = schedule;
  if ([...order.fixed].some(([step, pick]) => pick !== (picks[step] ?? 0))) {
    throw new RangeError(
      `checkAllOrders: order ${show(name)} does not fit this function, whose ${plural(picks.length, "step")} had other choices. Leave it out, to try every order again`,
    );
  }
  if (picks.every((pick) => pick === 0)) return 1;
  const oldest = await tryOrder(check, "Oldest first", { seed: 0, fixed: new Map() }, new OrderSearch(1));
  const difference = findDifference(oldest.result, result);
  if (difference === undefined) return 2;
  throw new FailureSweepError(
    `${report(`${title} returned another result than oldest first`)}\n${difference}`,
  );
}

async function searchOrders(
  check: Check,
  maxOrders: number,
): Promise<{ orders: number; exhaustive: boolean }> {
  const search = new OrderSearch(maxOrders);
  let first: Passed | undefined;
  let differing: { number: number; order: Passed; difference: string } | undefined;
  let isFree = true;
  let orders = 0;
  // It goes on after another result, since a fault in a later order would name a line.
  while (orders < maxOrders && !search.isDone) {
    const order = await tryOrder(check, `Order ${orders + 1}`, { seed: orders, fixed: new Map() }, search);
    orders++;
    isFree &&= order.schedule.isFree;
    first ??= order;
    const difference = differing ? undefined : findDifference(first.result, order.result);
    if (difference !== undefined) differing = { number: orders, order, difference };
  }
  if (differing === undefined) return { orders, exhaustive: search.isDone && search.isRepeatable && isFree };
  const summary = `Order ${differing.number} of ${orders} returned another result than order 1`;
  throw new FailureSweepError(`${differing.order.report(summary)}\n${differing.difference}`);
}

/**
 * Calls a function once for each order in which its runs and sends could finish on real threads, and checks that
 * each order returns a deeply equal result and cleans up.
 *
 * Tasks run on the calling thread. If there are more than `maxOrders` orders, it tries oldest first, newest first
 * and seeded random ones. Under the sanitizer it also finds data races.
 *
 * - Each thread has its own `perThread` values. A send's message is delivered at once, and only its end is ordered.
 *   Fake timers do not stop the check.
 * - An abort rejects a waiting run or a send at once. A run that is on a thread rejects when the check next picks
 *   it. If another call had ended before the abort, the task still works up to its first look at its signal.
 * - A call that has been passed over 1,000 times goes next, so that a loop which waits for it can end. The check is
 *   then not `exhaustive`.
 * - If a picked task stalls, the other runs go on before the check gives up. One with a signal may be waiting for
 *   its abort, so it is given only a tenth of `stallMs`.
 *
 * @example await checkAllOrders(({ pool }) => parallelSum(pool, [1, 2, 3])); // { orders: 6, exhaustive: true }
 * @throws {FailureSweepError} When results differ, or `fn` throws. The message has the `order` that repeats it.
 * @throws {LeakError} When an order leaks, or ends before a run or a send has settled.
 * @throws {TaskTimeoutError} When nothing happens for `stallMs`. The message says who waits.
 */
export async function checkAllOrders(
  fn: (resources: TestResources) => unknown,
  options?: OrderOptions,
): Promise<{ orders: number; exhaustive: boolean }> {
  checkFunction("checkAllOrders: fn", fn);
  if ("pool" in Object(options) || "channel" in Object(options))
    throw new TypeError("checkAllOrders takes no pool or channel, since it could not order their calls");
  checkOptions("checkAllOrders", options, ["threads", "maxOrders", "order", "stallMs", "allocator"]);
  const { threads = 3, maxOrders = 100, order, stallMs = 1000, allocator } = options ?? {};
  if (allocator !== undefined) checkAllocator("checkAllOrders: allocator", allocator);
  checkCount("checkAllOrders: maxOrders", maxOrders, 1);
  const check: Check = {
    fn,
    threads: checkCount("checkAllOrders: threads", threads, 1),
    stallMs: timeoutLimit("checkAllOrders: stallMs", stallMs),
    parent: allocator,
  };
  if (order === undefined) return await searchOrders(check, maxOrders);
  return { orders: await repeatOrder(check, order), exhaustive: false };
}
