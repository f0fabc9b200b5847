import type { ErrorCode } from "../common/errors.ts";
import { checkFunction } from "../common/options.ts";
import { plural, show } from "../common/text.ts";
import type { LeakTracker } from "../common/tracking.ts";
import { nextTurn } from "../platform/clock.ts";
import { type Budget, parseBudget } from "./budget.ts";
import { checkOnlyInjected, type OnlyInjectedOptions } from "./injected/check.ts";
import { assertWithin, measure } from "./measure.ts";
import { checkAllOrders, type OrderOptions } from "./orders/check.ts";
import type { Optional, Resources, TestResources } from "./resources.ts";
import { checkRetention, type RetentionOptions } from "./retention/check.ts";
import { checkAllFailures, type SweepOptions } from "./sweep.ts";

/** The matchers, as `expect(…)` offers them. */
export interface AllokitMatchers {
  /** Passes if a tracking allocator, pool or channel has nothing outstanding. */
  toHaveNoLeaks(): void;
  /** Passes if a function of `{ allocator, pool, channel }` keeps to `budget` and awaits its runs. */
  toStayWithin(budget: Budget, parents?: Optional<Resources>): Promise<void>;
  /** Passes if a function of `{ allocator, pool, channel }` passes `checkAllFailures`. */
  toSurviveAllFailures(options?: SweepOptions): Promise<void>;
  /** Passes if a function of `{ allocator, pool, channel }` passes `checkAllOrders`. */
  toSurviveAllOrders(options?: OrderOptions): Promise<void>;
  /** Passes if a function of the call's index passes `checkRetention`. */
  toRetainNothing(options?: RetentionOptions): Promise<void>;
  /** Passes if a function of `{ allocator, pool, channel }` passes `checkOnlyInjected`. */
  toUseOnlyInjected(options?: OnlyInjectedOptions): Promise<void>;
}

/** What a matcher tells `expect`. */
interface Verdict {
  pass: boolean;
  message(): string;
}

type Subject = (resources: Resources) => unknown;

function passed(messageIfNegated: string): Verdict {
  return { pass: true, message: () => messageIfNegated };
}

/** Any other error is thrown on: it is not what the matcher asks about, and must not let `.not` pass. */
function failed(error: unknown, ...codes: ErrorCode[]): Verdict {
  if (!codes.includes(Object(error).code)) throw error;
  return { pass: false, message: () => (error as Error).message };
}

function toHaveNoLeaks(resource: unknown): Verdict {
  if (typeof (resource as Partial<LeakTracker> | undefined)?.assertNoLeaks !== "function") {
    throw new TypeError(`toHaveNoLeaks needs a tracking allocator, pool or channel, got ${show(resource)}`);
  }
  try {
    (resource as LeakTracker).assertNoLeaks();
    return passed("Expected a leak, but nothing is outstanding");
  } catch (error) {
    return failed(error, "ERR_LEAK");
  }
}

/** Fails if `fn` leaves work behind, since what that goes on to use is missing from the counts. */
async function callAndCheckSettled(fn: Subject, resources: TestResources): Promise<Verdict | undefined> {
  const { pool, channel } = resources;
  await fn(resources);
  // A send that ends at once, as on the default channel, need not have been awaited. And an async function
  // that was not awaited may be about to use the resources.
  if (pool.stats().pending === 0) await nextTurn();
  const leak = [pool, channel].map(toHaveNoLeaks).find(({ pass }) => !pass);
  return (
    leak && { pass: false, message: () => `${leak.message()}\nAwait it, so that what it uses is counted` }
  );
}

async function toStayWithin(fn: Subject, budget: Budget, parents?: Optional<Resources>): Promise<Verdict> {
  const limits = parseBudget("toStayWithin: budget", budget);
  checkFunction("toStayWithin: the value given to expect", fn);
  const { result: unsettled, usage } = await measure(
    (resources) => callAndCheckSettled(fn, resources as TestResources),
    parents,
  );
  if (unsettled !== undefined) return unsettled;
  try {
    assertWithin(usage, limits);
    const used = Object.keys(limits).map((line) => `${line}: ${Reflect.get(usage, line)} of ${limits[line]}`);
    return passed(["Expected it to go over its budget, but it stayed within", ...used].join("\n  "));
  } catch (error) {
    return failed(error, "ERR_BUDGET_EXCEEDED");
  }
}

/** What a check that calls a function many times can find in it. */
const TRIAL_FAILURES = ["ERR_LEAK", "ERR_FAILURE_SWEEP", "ERR_MEMORY_CORRUPTED"] as const;

function toSurviveAllFailures(fn: Subject, options?: SweepOptions): Promise<Verdict> {
  return checkAllFailures(fn, options).then(
    () => passed("Expected a failure to make it leak or be swallowed, but it survived them all"),
    // Without `stallMs`, a timeout is the function's own.
    (error: unknown) =>
      options?.stallMs
        ? failed(error, ...TRIAL_FAILURES, "ERR_TASK_TIMEOUT")
        : failed(error, ...TRIAL_FAILURES),
  );
}

function toSurviveAllOrders(fn: Subject, options?: OrderOptions): Promise<Verdict> {
  return checkAllOrders(fn, options).then(
    ({ orders }) => passed(`Expected some order to make it fail, but it survived ${plural(orders, "order")}`),
    (error: unknown) => failed(error, ...TRIAL_FAILURES, "ERR_TASK_TIMEOUT"),
  );
}

function toRetainNothing(fn: (index: number) => unknown, options?: RetentionOptions): Promise<Verdict> {
  return checkRetention(fn, options).then(
    () => passed("Expected it to keep memory alive with every call, but the heap stopped growing"),
    (error: unknown) => failed(error, "ERR_LEAK"),
  );
}

function toUseOnlyInjected(fn: Subject, options?: OnlyInjectedOptions): Promise<Verdict> {
  return checkOnlyInjected(fn, options).then(
    () => passed("Expected it to take a resource by itself, but it used only what was injected"),
    (error: unknown) => {
      // A cap's refusal inside the function has the same code, and says nothing about hidden use.
      if (Object(error).uses === undefined) throw error;
      return failed(error, "ERR_BUDGET_EXCEEDED");
    },
  );
}

/** The matchers that importing a test runner's entry registers. */
export const matchers = {
  toHaveNoLeaks,
  toStayWithin,
  toSurviveAllFailures,
  toSurviveAllOrders,
  toRetainNothing,
  toUseOnlyInjected,
};
