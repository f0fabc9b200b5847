import { checkCount, checkFunction, checkOptions } from "../../core/options.ts";
import { parseSize, type Size } from "../../core/size.ts";
import { nextTurn } from "../../platform/clock.ts";
import { HeapProbe, type Reading } from "./probe.ts";
import { retentionError } from "./report.ts";
import { type Sites, sitesOf } from "./sites.ts";

/** The options of `checkRetention`. */
export interface RetentionOptions {
  /** The calls in one round. A cache must stop growing within ten rounds. Default: 250. */
  calls?: number;
  /** What a round may leave alive, for each of its calls. Default: 32. */
  maxBytesPerCall?: Size;
}

/** What one round added to each figure. */
interface Growth {
  readonly objects: number;
  readonly sampled: number;
  readonly buffers: number;
}

const MAX_ROUNDS = 12;
const QUIET_ROUNDS = 2;
/** A function that has kept this much gets no more rounds, so that the check does not run out of memory. */
const MAX_KEPT_BYTES = 256 * 2 ** 20;
/** How many samples the limit of a round is worth. More are more exact, and make the calls slower. */
const SAMPLES_PER_LIMIT = 32;
const MIN_INTERVAL_BYTES = 128;
const MAX_INTERVAL_BYTES = 32 * 1024;

function growthOf(before: Reading, after: Reading): Growth {
  return {
    objects: after.objectBytes - before.objectBytes,
    sampled: after.sampledBytes - before.sampledBytes,
    buffers: Math.max(0, after.external - before.external, after.arrayBuffers - before.arrayBuffers),
  };
}

/** In a round that shrank the heap, something old has gone, which could hide a leak. Samples see past it. */
function isQuiet({ objects, sampled, buffers }: Growth, limitBytes: number): boolean {
  return (objects < 0 ? sampled : objects) + buffers <= limitBytes;
}

function medianOf(rounds: readonly Growth[]): Growth {
  const sorted = rounds.toSorted((a, b) => a.objects + a.buffers - (b.objects + b.buffers));
  return sorted[sorted.length >> 1] as Growth;
}

async function callRound(fn: (index: number) => unknown, first: number, calls: number): Promise<void> {
  // V8 does not inline through a proxy. If it did, what `fn` allocates would be put down to this loop.
  const call = new Proxy(fn, { apply: Reflect.apply });
  for (let index = first; index < first + calls; index++) await call(index);
}

/**
 * Finds leaks of ordinary objects and buffers, in code that knows nothing of allocators. It calls
 * `fn(index)` in up to 13 rounds, awaiting each call, and collects garbage between them. Warm-up, and a
 * cache that has stopped growing, are no leak. It weighs the whole thread, so let nothing else run meanwhile.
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
  const probe = new HeapProbe(Math.min(Math.max(intervalBytes, MIN_INTERVAL_BYTES), MAX_INTERVAL_BYTES));
  const runRound = async (round: number): Promise<void> => {
    await callRound(fn, round * calls, calls);
    // What the calls left for later gets its turn, and weak references let go of their targets.
    await nextTurn();
  };
  try {
    await runRound(0);
    const warm: Sites = sitesOf(probe.profile());
    const rounds: Growth[] = [];
    let last = probe.read();
    let keptBytes = 0;
    while (rounds.length < MAX_ROUNDS && (keptBytes < MAX_KEPT_BYTES || rounds.length < QUIET_ROUNDS)) {
      await runRound(rounds.length + 1);
      const reading = probe.read();
      const growth = growthOf(last, reading);
      last = reading;
      rounds.push(growth);
      keptBytes += growth.objects + growth.buffers;
      if (rounds.filter((each) => isQuiet(each, limitBytes)).length === QUIET_ROUNDS) return;
    }
    // Samples alone do not convict: to them, a cache that was full beforehand grows as it turns over.
    const { objects, buffers } = medianOf(rounds);
    if (objects + buffers <= limitBytes) return;
    throw retentionError({
      objectBytes: objects / calls,
      bufferBytes: buffers / calls,
      limitBytes: limitBytes / calls,
      calls: rounds.length * calls,
      before: warm,
      after: sitesOf(probe.profile()),
    });
  } finally {
    probe.stop();
  }
}
