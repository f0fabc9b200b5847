import { checkCount, checkFunction, checkOptions } from "../../internal/options.ts";
import { nextTurn } from "../../internal/platform/clock.ts";
import { parseSize, type Size } from "../../internal/size.ts";
import { allocationSites } from "./allocation-sites.ts";
import { GrowthHistory } from "./growth.ts";
import { HeapSampler } from "./heap-sampler.ts";
import { retentionError } from "./report.ts";

/** The options of `checkRetention`. */
export interface RetentionOptions {
  /** The calls in one round. A cache must stop growing within ten rounds. Default: 250. */
  calls?: number;
  /** What a round may leave alive, for each of its calls. Default: 32. */
  maxBytesPerCall?: Size;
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
 * Finds leaks of ordinary objects and buffers, in code that knows nothing of allocators. It calls
 * `fn(index)` in rounds, awaiting each call, and collects garbage between them. Warm-up, and a
 * cache that has stopped growing, are no leak. It measures the whole thread, so let nothing else run meanwhile.
 *
 * @example await checkRetention(() => render(page));
 * @throws {LeakError} When round after round leaves more than `maxBytesPerCall` alive. It gives the bytes
 * for each call, and the functions that allocated them.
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
    await callRound(fn, round * calls, calls);
    // Lets deferred callbacks run, and weak references release their targets.
    await nextTurn();
  };
  try {
    await runRound(0);
    const afterWarmUp = allocationSites(sampler.profile());
    const history = new GrowthHistory(sampler.measure(), limitBytes);
    while (history.needsMoreRounds()) {
      await runRound(history.length + 1);
      history.add(sampler.measure());
    }
    const leak = history.leak();
    if (leak === undefined) return;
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
