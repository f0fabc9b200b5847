import { heapAllocator } from "../allocator/heap.ts";
import { slabAllocator } from "../allocator/slab.ts";
import { trackingAllocator } from "../allocator/tracking.ts";
import { trackingChannel } from "../channel/tracking.ts";
import { type Limits, type Overrun, overruns, type Usage } from "../internal/budget.ts";
import { isThenable } from "../internal/calls/calls.ts";
import { failuresOfDisposing } from "../internal/dispose.ts";
import { inlinePool } from "../pool/inline.ts";
import { trackingPool } from "../pool/tracking.ts";
import { measure, type Resources } from "../testing/index.ts";
import { BufferMeter, heapBytesPerCall } from "./hidden-memory.ts";
import type { BenchRow } from "./report.ts";
import { type Effort, type Operation, time } from "./timing.ts";

/** A checked case of a benchmark. */
export interface Case {
  readonly name: string;
  readonly fn: (resources: Resources) => unknown;
  readonly limits: Limits;
  /** The resources that the caller supplied. */
  readonly own: Partial<Resources>;
}

interface Count {
  readonly usage: Usage;
  readonly isAsync: boolean;
  /** A line for each kind of leak, none of which a budget can allow. */
  readonly leaks: Overrun[];
  readonly leakReport: string | undefined;
}

const MIN_HEAP_CALLS = 5;
const MAX_HEAP_CALLS = 100_000;

/** One call with tracked resources. */
async function count(fn: Case["fn"], parents: Resources): Promise<Count> {
  const allocator = trackingAllocator(parents.allocator, { stacks: true });
  const pool = trackingPool(parents.pool, { stacks: true });
  const channel = trackingChannel(parents.channel, { stacks: true });
  let isAsync = false;
  const call = (resources: Resources): unknown => {
    const result = fn(resources);
    isAsync = isThenable(result);
    return result;
  };
  const { usage } = await measure(call, { allocator, pool, channel });
  const left = {
    leakedBytes: usage.leakedBytes,
    leakedTasks: pool.stats().pending,
    leakedMessages: channel.stats().pending,
  };
  const leaks = overruns(left, { leakedBytes: 0, leakedTasks: 0, leakedMessages: 0 });
  const reports = (await failuresOfDisposing([allocator, pool, channel])).map(({ message }) => message);
  return { usage, isAsync, leaks, leakReport: reports.join("\n") || undefined };
}

/** Counts, times and weighs a case, each in a pass of its own so that none skews another. */
export async function runCase({ name, fn, limits, own }: Case, asked: Effort): Promise<BenchRow> {
  const { allocator = heapAllocator(), pool = inlinePool(), channel = async () => {} } = own;
  const { usage, isAsync, leaks, leakReport } = await count(fn, { allocator, pool, channel });
  const using = (memory: Resources["allocator"]): Operation => {
    const resources = { allocator: memory, pool, channel };
    return { isAsync, call: () => fn(resources) };
  };

  // What leaks would pile up over millions of calls, and its row has failed whatever the time.
  const effort = leaks.length > 0 ? { timeMs: 0, iterations: MIN_HEAP_CALLS } : asked;
  const { latencyNs, marginNs } = await time(using(allocator), effort);

  // A warm slab makes no garbage, so what is left is the case's own.
  const quiet = own.allocator ?? slabAllocator(allocator, { retainBytes: Infinity });
  const callsInTime = Math.floor((effort.timeMs * 1e6) / 8 / latencyNs) || 0;
  const calls = Math.max(MIN_HEAP_CALLS, Math.min(MAX_HEAP_CALLS, callsInTime));
  const heapBytes = await heapBytesPerCall(using(quiet), calls);
  const meter = new BufferMeter();
  const makesBuffers = quiet === own.allocator || leaks.length > 0;
  const bufferBytes = await meter.bytesPerCall(using(makesBuffers ? meter.excuse(quiet) : quiet), calls);
  const heapBytesPerOp = Math.round(heapBytes + bufferBytes);

  const over = overruns({ ...usage, heapBytesPerOp }, limits).filter(({ line }) => line !== "leakedBytes");
  return {
    name,
    latencyNs,
    marginNs,
    usage,
    heapBytesPerOp,
    over: [...over, ...leaks],
    ...(leakReport && { leakReport }),
  };
}
