import { slabAllocator } from "../allocator/slab.ts";
import { isThenable } from "../internal/calls/calls.ts";
import { type Limits, type Overrun, overruns, type Usage } from "../testing/budget.ts";
import { Meter, usageOf } from "../testing/meter.ts";
import { disposeResources, type Optional, type Resources } from "../testing/resources.ts";
import { failingOnFaults } from "../testing/sanitizer-faults.ts";
import type { BaselineCase } from "./baseline.ts";
import { BufferMeter, heapBytesPerCall } from "./hidden-memory.ts";
import { type PeakLine, peakLinesOf } from "./peak-lines.ts";
import { Timeline } from "./timeline.ts";
import { type Duration, type Operation, time, UnexpectedPromise } from "./timing.ts";

/** A checked case of a benchmark. */
export interface Case {
  readonly name: string;
  readonly fn: (resources: Resources) => unknown;
  readonly limits: Limits;
  /** The resources that the caller supplied. */
  readonly own: Optional<Resources>;
}

/** What one call of a case costs. */
export interface BenchRow extends BaselineCase {
  /** The margin of error of `latencyNs`, at 95% confidence. */
  readonly marginNs: number;
  /** The budget lines that are over. A leak is `leakedBytes`, `leakedTasks` or `leakedMessages`. */
  readonly over: readonly Overrun[];
  /** If the case leaked, the report that says where. */
  readonly leakReport?: string;
}

/** A case's row, and what only a comparison or the HTML page needs of it. */
export interface CaseResult {
  readonly row: BenchRow;
  readonly limits: Limits;
  /** The usage without task memory, which is what a baseline of version 1 holds. */
  readonly callerUsage: Usage;
  /** The runs and sends that the call did not await. What they go on to use is missing from its counts. */
  readonly unsettled: readonly Overrun[];
  readonly timeline: Timeline;
  readonly peakLines: readonly PeakLine[];
}

interface Count extends Pick<CaseResult, "callerUsage" | "unsettled" | "timeline" | "peakLines"> {
  readonly usage: Usage;
  readonly isAsync: boolean;
  /** A line for each kind of leak, none of which a budget can allow. */
  readonly leaks: Overrun[];
  readonly leakReport: string | undefined;
}

type Estimates = Pick<BenchRow, "latencyNs" | "marginNs" | "heapBytesPerOp">;

const MIN_HEAP_CALLS = 5;
const MAX_HEAP_CALLS = 100_000;

/** One call with tracked resources. */
async function count(fn: Case["fn"], meter: Meter): Promise<Count> {
  const timeline = new Timeline();
  let isOver = false;
  const trackers = meter.track((callerBytes, taskBytes) => isOver || timeline.record(callerBytes, taskBytes));
  const result = fn({ ...trackers });
  await result;
  // Work that was not awaited may go on.
  isOver = true;
  const usage = usageOf(trackers);
  const callerUsage = usageOf(trackers, trackers.allocator.callerStats());
  const peakLines = peakLinesOf(trackers.allocator.liveAtPeak());
  const unsettled = [
    { line: "leakedTasks", limit: 0, used: trackers.pool.stats().pending },
    { line: "leakedMessages", limit: 0, used: trackers.channel.stats().pending },
  ].filter(({ used }) => used > 0);
  const leaks = [...overruns(usage, { leakedBytes: 0 }), ...unsettled];
  const reports = (await disposeResources(trackers)).map(({ message }) => message);
  const leakReport = reports.join("\n") || undefined;
  return {
    usage,
    callerUsage,
    unsettled,
    timeline,
    peakLines,
    isAsync: isThenable(result),
    leaks,
    leakReport,
  };
}

/** Counts, times and weighs a case, each in a pass of its own so that none skews another. */
export async function runCase(subject: Case, asked: Duration): Promise<CaseResult> {
  const meter = new Meter(subject.own);
  try {
    return await runPasses(subject, meter, asked);
  } finally {
    await meter.close();
  }
}

async function runPasses(subject: Case, meter: Meter, asked: Duration): Promise<CaseResult> {
  const { name, fn, limits } = subject;
  const { usage, isAsync, leaks, leakReport, ...details } = await failingOnFaults(() => count(fn, meter));
  const isLeaky = leaks.length > 0;
  const { latencyNs, marginNs, heapBytesPerOp } = await estimate(subject, meter, asked, {
    isAsync,
    isLeaky,
  }).catch(async (error: unknown) => {
    if (!(error instanceof UnexpectedPromise)) throw error;
    await error.promise;
    return estimate(subject, meter, asked, { isAsync: true, isLeaky });
  });
  const counts = overruns({ ...usage, heapBytesPerOp }, limits).filter(({ line }) => line !== "leakedBytes");
  const over = [...counts, ...leaks];
  const row = { name, latencyNs, marginNs, usage, heapBytesPerOp, over, ...(leakReport && { leakReport }) };
  return { row, limits, ...details };
}

/** The passes that time and weigh a case. */
async function estimate(
  { fn, own }: Case,
  meter: Meter,
  asked: Duration,
  { isAsync, isLeaky }: { isAsync: boolean; isLeaky: boolean },
): Promise<Estimates> {
  const { allocator, pool, channel } = meter.parents;
  const using = (memory: Resources["allocator"]): Operation => {
    const resources = { allocator: memory, pool, channel };
    return { isAsync, call: () => fn(resources) };
  };

  // What leaks would pile up over millions of calls, and its row has failed whatever the time.
  const duration = isLeaky ? { timeMs: 0, iterations: MIN_HEAP_CALLS } : asked;
  const { latencyNs, marginNs } = await time(using(allocator), duration);

  // A warm slab and warm scratch memory make no garbage, so what is left is the case's own.
  meter.retainScratch();
  const reusing = own.allocator ?? slabAllocator(allocator, { retainBytes: Infinity });
  const callsInTime = Math.floor((duration.timeMs * 1e6) / 8 / latencyNs) || 0;
  const calls = Math.max(MIN_HEAP_CALLS, Math.min(MAX_HEAP_CALLS, callsInTime));
  const heapBytes = await heapBytesPerCall(using(reusing), calls);
  const buffers = new BufferMeter();
  const makesBuffers = reusing === own.allocator || isLeaky;
  const bufferBytes = await buffers
    .bytesPerCall(using(makesBuffers ? buffers.exclude(reusing) : reusing), calls)
    .finally(() => buffers.stop());
  return { latencyNs, marginNs, heapBytesPerOp: Math.round(heapBytes + bufferBytes) };
}
