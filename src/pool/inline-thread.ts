// Runs tasks on the calling thread as a worker would. The inline pool has one of these, and a check of orders several.
import type { ScratchSource } from "../allocator/arena/scratch.ts";
import type { Channel } from "../channel/channel.ts";
import { unlessAborted, watchAbort } from "../internal/calls/abort.ts";
import { follow, ignore } from "../internal/calls/calls.ts";
import { cloneValue, pack } from "../internal/serialize/clone.ts";
import { decodeThrow, encodeThrow } from "../internal/serialize/error-codec.ts";
import { after, nowMs } from "../platform/clock.ts";
import { Delivery } from "./delivery.ts";
import { Execution, timeoutError } from "./execution.ts";
import { isGenerator, runGenerator, type ValueSink } from "./generator.ts";
import type { PerThreadValues } from "./per-thread.ts";
import type { RunSettings, Transferable } from "./pool.ts";
import { sendReport } from "./report.ts";
import { callTask, type Task } from "./task.ts";
import { sendResult } from "./transferring.ts";

/** Clones what goes into a task or comes out of it. It may fail the run by throwing. */
export type Crossing = (
  value: unknown,
  transfer: readonly Transferable[] | undefined,
  verb: "passed to" | "returned by",
  taskName: string,
) => unknown;

/** What stands for one thread. It has one run at a time. */
export interface InlineThread {
  readonly scratch: ScratchSource;
  readonly perThread: PerThreadValues;
  readonly cross: Crossing;
  /** Lets other code run, before a task starts and while a generator is held back. */
  pause(): Promise<void>;
}

/** Passes a generator's values to `channel`, and stops the task if that fails. */
function sinkFor(
  channel: Channel<unknown>,
  execution: Execution,
  copy: ValueCopier,
  pause: InlineThread["pause"],
): ValueSink {
  let resume = ignore;
  const delivery = new Delivery(channel, {
    delivered: () => resume(),
    failed: (error) => execution.stop(error),
  });
  watchAbort(execution.signal, (reason) => {
    delivery.cancel(reason);
    resume();
  });
  return {
    send(value, transfer) {
      const clone = copy(value, transfer);
      const { bytes, shared = [] } = pack(clone);
      delivery.push(clone);
      // A shared buffer is not copied, but it holds memory until the caller has taken it.
      return shared.reduce((sum, buffer) => sum + buffer.byteLength, bytes);
    },
    async delivered(known) {
      // Without a turn, a generator that never ends would keep every timer from firing.
      await pause();
      if (delivery.count === known && execution.poll() === undefined)
        await new Promise<void>((resolve) => (resume = resolve));
      return delivery.count;
    },
  };
}

type ValueCopier = (value: unknown, transfer?: readonly Transferable[]) => unknown;

async function execute(
  task: Task<unknown, unknown>,
  input: unknown,
  used: object,
  execution: Execution,
  settings: RunSettings,
  { cross, pause }: InlineThread,
): Promise<unknown> {
  const { signal, limits, channel } = settings;
  const copy: ValueCopier = (value, transfer) => cross(value, transfer, "returned by", task.name);
  const sink = channel && sinkFor(channel, execution, copy, pause);
  const unwatch = signal && watchAbort(signal, (reason) => execution.stop(reason));
  const cancelTimeout = after(limits.timeoutMs, () =>
    execution.stop(timeoutError(task.name, limits.timeoutMs)),
  );
  try {
    const called = callTask(task, input, execution, used);
    if (signal?.aborted) execution.stop(signal.reason);
    const returned = await called;
    const result = isGenerator(returned)
      ? await runGenerator(returned, task.name, execution, sink)
      : returned;
    execution.throwIfAborted();
    return sendResult(result, copy);
  } catch (error) {
    execution.throwIfAborted();
    throw decodeThrow(cloneValue(encodeThrow(error)));
  } finally {
    cancelTimeout();
    unwatch?.();
    execution.end();
  }
}

/** Does one run, which was asked for at `calledAtMs`. With `isUnderWay`, an abort so far has not kept it from starting. */
export async function runInline<I, O>(
  thread: InlineThread,
  task: Task<I, O>,
  input: I,
  settings: RunSettings,
  calledAtMs: number,
  isUnderWay = false,
): Promise<O> {
  const { scratch, perThread, cross, pause } = thread;
  const { signal, onReport } = settings;
  // A turn of the event loop, as on threads: timers fire between tasks, and a forgotten await shows.
  await pause();
  if (!isUnderWay) signal?.throwIfAborted();
  const used = task.uses === undefined ? {} : await unlessAborted(signal, perThread.open(task));
  if (!isUnderWay) signal?.throwIfAborted();
  const clone = cross(input, settings.transfer, "passed to", task.name);
  const execution: Execution = new Execution(scratch, task.name, settings.limits, () => {
    if (signal?.aborted) execution.stop(signal.reason);
    return false;
  });
  const startedAtMs = nowMs();
  const outcome = execute(
    task as Task<unknown, unknown>,
    clone,
    used,
    execution,
    settings,
    thread,
  ) as Promise<O>;
  if (onReport === undefined) return await outcome;
  return await follow(outcome, (succeeded) =>
    sendReport(onReport, {
      task: task.name,
      failed: !succeeded,
      queuedMs: startedAtMs - calledAtMs,
      runMs: nowMs() - startedAtMs,
      scratch: execution.scratchUsage(),
    }),
  );
}
