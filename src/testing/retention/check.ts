import { checkCount, checkFunction, checkOptions } from "../../common/options.ts";
import { parseSize, type Size } from "../../common/size.ts";
import { nextTurn } from "../../platform/clock.ts";
import { failingOnFaults } from "../sanitizer-faults.ts";
import { forgettingWaits } from "../waits/wait-log.ts";
import { allocationSites } from "./allocation-sites.ts";
import { GrowthHistory } from "./growth.ts";
import { HeapSampler } from "./heap-sampler.ts";
import { retentionError } from "./report.ts";

/** The options of `checkRetention`. */
export interface RetentionOptions {
  /** The number of calls in one round. A cache must stop growing within ten rounds. Default: 250. */
  calls?: number | undefined;
  /** How much memory a call may leave alive, on average. Default: 32 bytes. */
  maxBytesPerCall?: Size | undefined;
}

/** Samples taken while a round allocates its limit. More samples are more exact, but slow the calls. */
const SAMPLES_PER_LIMIT = 32;
const MIN_INTERVAL_BYTES = 128;
const MAX_INTERVAL_BYTES = 32 * 1024;

async function callRound(fn: (index: number) => unknown, first: number, calls: number): Promise<void> {
  // V8 does not inline through a proxy. If it did, what `fn` allocates would be attributed to this loop.
  const call = new Proxy(fn, { apply: Reflect.apply });
  for (let index = first; index < first + calls; index++) await call(index);
}

/**
 * Checks that a function does not keep more memory alive with every call. It finds leaks of ordinary objects
 * and buffers, so the code need not use an allocator.
 *
 * It calls `fn(index)` in rounds, awaits each call, and collects garbage between rounds. Warm-up is not a leak,
 * and nor is a cache that has stopped growing. It measures the whole thread, so run nothing else meanwhile.
 *
 * - A function that keeps nothing can pass after 3 rounds. Steady growth fails after 12, and irregular growth after
 *   36. A `Map` or an array that grows by doubling fails at its first jump after round 20, and any other growth
 *   after 72.
 * - The report's first line is measured. The shares of the functions are sampled, each position is where a function
 *   begins, and an inlined one is named by its caller. For a single buffer that grows, it may name none.
 * - A cache of buffers that were grown in place must have replaced its old entries within ten rounds.
 * - It replaces `resize` and `grow` while it runs, since Node's statistics miss them. It still misses the initial
 *   size of a growable `SharedArrayBuffer` or a shared WebAssembly memory, and what a module adds to that from
 *   inside. On Node 26 that is so for every WebAssembly memory.
 *
 * @example await checkRetention(() => render(page));
 * @throws {LeakError} When memory keeps growing by more than `maxBytesPerCall` for each call. The message gives
 * the bytes for each call, and the functions that allocated them.
 */
export async function checkRetention(
  fn: (index: number) => unknown,
  options?: RetentionOptions,
): Promise<void> {
  checkFunction("checkRetention: fn", fn);
  checkOptions("checkRetention", options, ["calls", "maxBytesPerCall"]);
  const { calls = 250, maxBytesPerCall = 32 } = options ?? {};
  checkCount("checkRetention: calls", calls, 1);
  const limitBytes = calls * parseSize(maxBytesPerCall, "checkRetention: maxBytesPerCall");
  const intervalBytes = Math.floor(limitBytes / SAMPLES_PER_LIMIT);
  const sampler = new HeapSampler(Math.min(Math.max(intervalBytes, MIN_INTERVAL_BYTES), MAX_INTERVAL_BYTES));
  const runRound = async (round: number): Promise<void> => {
    await failingOnFaults(() => forgettingWaits(() => callRound(fn, round * calls, calls)));
    // Lets deferred callbacks run, and weak references release their targets.
    await nextTurn();
  };
  try {
    await runRound(0);
    const afterWarmUp = allocationSites(sampler.profile());
    const history = new GrowthHistory(sampler.measure(), limitBytes);
    let leak = history.verdict();
    while (leak === undefined) {
      await runRound(history.length + 1);
      history.add(sampler.measure());
      leak = history.verdict();
    }
    if (leak === "no leak") return;
    throw retentionError({
      objectBytes: leak.objects / calls,
      bufferBytes: leak.buffers / calls,
      limitBytes: limitBytes / calls,
      calls: history.length * calls,
      before: afterWarmUp,
      after: allocationSites(sampler.profile()),
    });
  } finally {
    sampler.stop();
  }
}
