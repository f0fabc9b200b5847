import { type Allocator, checkAllocator } from "../allocator/allocator.ts";
import type { ScratchSource } from "../allocator/arena/scratch.ts";
import type { Channel } from "../channel/channel.ts";
import { disposedError } from "../common/errors.ts";
import { checkNamedOptions } from "../common/options.ts";
import { labelOf } from "../common/text.ts";
import { unlessAborted, watchAbort } from "../internal/calls/abort.ts";
import { type AsyncEnding, Disposal, follow, ignore } from "../internal/calls/calls.ts";
import { Gate } from "../internal/calls/gate.ts";
import { cloneValue, pack } from "../internal/serialize/clone.ts";
import { decodeThrow, encodeThrow } from "../internal/serialize/error-codec.ts";
import { after, nextTurn, nowMs } from "../platform/clock.ts";
import { Delivery } from "./delivery.ts";
import { Execution, timeoutError } from "./execution.ts";
import { isGenerator, runGenerator, type ValueSink } from "./generator.ts";
import { ParentScratch } from "./parent-scratch.ts";
import { errorHandler, type PerThreadOptions, PerThreadValues } from "./per-thread.ts";
import { checkedRun, type RunSettings, type ThreadPool, type Transferable } from "./pool.ts";
import { sendReport } from "./report.ts";
import { ScratchArena } from "./scratch-arena.ts";
import { callTask, type Task } from "./task.ts";
import { sendResult } from "./transferring.ts";

/** A pool on the calling thread. Disposal finishes the work that it has accepted. */
export interface InlinePool extends ThreadPool, AsyncEnding {}

/** The options of `inlinePool`. */
export interface InlinePoolOptions extends PerThreadOptions {
  /**
   * The parent of the tasks' scratch memory. The pool takes each block from it, and frees them all when the
   * task ends. Default: an arena on the heap, as on threads.
   */
  allocator?: Allocator | undefined;
}

/** Clones what goes into a task or comes out of it. It may fail the run by throwing. */
type Crossing = (
  value: unknown,
  transfer: readonly Transferable[] | undefined,
  verb: "passed to" | "returned by",
  taskName: string,
) => unknown;

/** What the runs of one inline pool share. */
interface InlineParts {
  readonly scratch: ScratchSource;
  readonly perThread: PerThreadValues;
  readonly cross: Crossing;
}

/** Passes a generator's values to `channel`, and stops the task if that fails. */
function sinkFor(channel: Channel<unknown>, execution: Execution, copy: ValueCopier): ValueSink {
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
      await nextTurn();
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
  cross: Crossing,
): Promise<unknown> {
  const { signal, limits, channel } = settings;
  const copy: ValueCopier = (value, transfer) => cross(value, transfer, "returned by", task.name);
  const sink = channel && sinkFor(channel, execution, copy);
  const unwatch = signal && watchAbort(signal, (reason) => execution.stop(reason));
  const cancelTimeout = after(limits.timeoutMs, () =>
    execution.stop(timeoutError(task.name, limits.timeoutMs)),
  );
  try {
    const returned = await callTask(task, input, execution, used);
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

async function runInline<I, O>(
  { scratch, perThread, cross }: InlineParts,
  task: Task<I, O>,
  input: I,
  settings: RunSettings,
  calledAtMs: number,
): Promise<O> {
  const { signal, onReport } = settings;
  // A turn of the event loop, as on threads: timers fire between tasks, and a forgotten await shows.
  await nextTurn();
  signal?.throwIfAborted();
  const used = task.uses === undefined ? {} : await unlessAborted(signal, perThread.open(task));
  signal?.throwIfAborted();
  const clone = cross(input, settings.transfer, "passed to", task.name);
  const execution = new Execution(scratch, task.name, settings.limits, () => false);
  const startedAtMs = nowMs();
  const outcome = execute(
    task as Task<unknown, unknown>,
    clone,
    used,
    execution,
    settings,
    cross,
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

/**
 * Creates a pool that runs tasks one at a time on the calling thread, for tests and debuggers.
 *
 * It clones, caps and signals as `workerPool` does, but it has no thread to end. So an aborted run settles only
 * when its task returns, and `process.exit` ends the program.
 *
 * @example await inlinePool().run(double, 21); // 42
 */
export function inlinePool(options?: InlinePoolOptions): InlinePool {
  return openInlinePool(options).pool;
}

/** An inline pool for the testing tools. `closeValues` closes its `perThread` values and leaves it usable. */
export function openInlinePool(
  options?: InlinePoolOptions,
  cross: Crossing = cloneValue,
): { pool: InlinePool; scratch: ScratchSource; closeValues(): Promise<void> } {
  const label = labelOf("Pool", checkNamedOptions("inlinePool", options, ["allocator", "data", "onError"]));
  const parent = options?.allocator;
  if (parent !== undefined) checkAllocator("inlinePool: allocator", parent);
  const onError = errorHandler("inlinePool", options);
  const perThread = new PerThreadValues(cloneValue(options?.data));
  const arena = parent === undefined ? new ScratchArena() : new ParentScratch(parent);
  const gate = new Gate({ noun: "task", concurrency: 1 });
  // Last in the queue, so its turn comes when all accepted work is done.
  const close = (): Promise<void> =>
    gate.admit(undefined, 0, () => perThread.closeInTime().catch(onError), -Infinity);
  const disposal = new Disposal(async () => {
    await close();
    if (arena instanceof ScratchArena) arena.dispose();
  });
  const pool: InlinePool = {
    concurrency: 1,
    run: checkedRun((task, input, settings) => {
      if (disposal.hasBegun) throw disposedError(label);
      const calledAtMs = nowMs();
      const start = () => runInline({ scratch: arena, perThread, cross }, task, input, settings, calledAtMs);
      return gate.admit(settings.signal, 0, start, settings.priority);
    }),
    ...disposal.ownerMethods(),
  };
  // A run that nobody awaited may never settle, so the caller is not made to wait for one.
  return { pool, scratch: arena, closeValues: async () => (gate.isIdle ? close() : void close()) };
}
