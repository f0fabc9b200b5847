import { BudgetExceededError } from "../common/errors.ts";
import { checkFunction, checkOptions } from "../common/options.ts";
import { plural } from "../common/text.ts";
import { type Budget, describeOverrun, overruns, parseBudget, type Usage } from "./budget.ts";
import { Meter, usageOf } from "./meter.ts";
import { checkParents, type Optional, type Resources } from "./resources.ts";
import { failingOnFaults } from "./sanitizer-faults.ts";

/** The result of a measured function, and what it used. */
export interface Measurement<T> {
  result: T;
  usage: Usage;
}

/**
 * Calls a function with tracked resources, and counts what it uses until it settles.
 *
 * The counts include the scratch memory of its tasks. `parents` replaces the default resources, which
 * are the heap, an inline pool and a channel that discards messages.
 *
 * A task's peak includes what its arena could not reclaim, such as the old place of a block that `realloc` moved.
 * So `peakBytes` can be larger than `totalBytes`.
 *
 * @example const { result, usage } = await measure(({ allocator }) => parse(allocator, text));
 */
export async function measure<T>(
  fn: (resources: Resources) => T,
  parents?: Optional<Resources>,
): Promise<Measurement<Awaited<T>>> {
  checkFunction("measure: fn", fn);
  checkOptions("measure", parents, ["allocator", "pool", "channel"]);
  const meter = new Meter(parents);
  checkParents("measure", meter.parents);
  const resources = meter.track();
  try {
    return {
      result: await failingOnFaults(async () => await fn({ ...resources })),
      usage: usageOf(resources),
    };
  } finally {
    await meter.close();
  }
}

/**
 * Throws if a usage is over its budget. A count may equal its limit.
 *
 * @example assertWithin(usage, { peakBytes: "4 KiB", allocations: 1, leakedBytes: 0 });
 * @throws {BudgetExceededError} With every line that is over, and by how much.
 */
export function assertWithin(usage: Usage, budget: Budget): void {
  const over = overruns(usage, parseBudget("assertWithin: budget", budget));
  if (over.length === 0) return;
  throw new BudgetExceededError(
    [`Over budget on ${plural(over.length, "line")}`, ...over.map(describeOverrun)].join("\n  "),
  );
}
