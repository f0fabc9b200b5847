import { type Allocator, checkAllocator } from "../allocator/allocator.ts";
import { unlessAborted, watchAbort } from "../internal/calls/abort.ts";
import { type AsyncEnding, asyncEnding } from "../internal/calls/calls.ts";
import { Gate } from "../internal/calls/gate.ts";
import { disposedError } from "../internal/errors.ts";
import { checkNamedOptions } from "../internal/options.ts";
import { after, nextTurn } from "../internal/platform/clock.ts";
import { cloneValue } from "../internal/serialize/clone.ts";
import { decodeThrow, encodeThrow } from "../internal/serialize/error-codec.ts";
import { labelOf } from "../internal/text.ts";
import { Execution, timeoutError } from "./execution.ts";
import { ParentScratch } from "./parent-scratch.ts";
import { errorHandler, type PerThreadOptions, PerThreadValues } from "./per-thread.ts";
import { checkedRun, type RunSettings, type ThreadPool } from "./pool.ts";
import { ScratchArena, type ScratchSource } from "./scratch.ts";
import { callTask, type Task } from "./task.ts";
import { movesOf, sendMoving } from "./transferring.ts";

/** A pool on the calling thread. Disposal finishes the work that it has accepted. */
export interface InlinePool extends ThreadPool, AsyncEnding {}

/** The options of an inline pool. */
export interface InlinePoolOptions extends PerThreadOptions {
  /**
   * The parent of the tasks' scratch memory. It is asked for each block, and has them all back when the
   * task ends. Default: an arena on the heap, as on threads.
   */
  allocator?: Allocator;
}

/** Sees what goes into a task or comes out of it, just before it is cloned. It may fail the run by throwing. */
type CrossingCheck = (value: unknown, verb: "passed to" | "returned by", taskName: string) => void;

async function execute<I, O>(
  arena: ScratchSource,
  perThread: PerThreadValues,
  task: Task<I, O>,
  input: I,
  settings: RunSettings,
  check: CrossingCheck | undefined,
): Promise<O> {
  const { signal, limits } = settings;
  // A turn of the event loop, as on threads: timers fire between tasks, and a forgotten await shows.
  await nextTurn();
  signal?.throwIfAborted();
  const used = task.uses === undefined ? {} : await unlessAborted(signal, perThread.open(task));
  signal?.throwIfAborted();
  check?.(input, "passed to", task.name);
  const clone = cloneValue(input, settings.transfer);
  const execution = new Execution(arena, task.name, limits, () => false);
  const unwatch = signal && watchAbort(signal, (reason) => execution.stop(reason));
  const timeOut = (): void => execution.stop(timeoutError(task.name, limits.timeoutMs));
  const cancelTimeout = after(limits.timeoutMs, timeOut);
  try {
    const result = await callTask(task, clone, execution, used);
    execution.throwIfAborted();
    const moves = movesOf(result);
    check?.(moves?.value ?? result, "returned by", task.name);
    return moves === undefined ? cloneValue(result) : (sendMoving(moves, cloneValue) as O);
  } catch (error) {
    execution.throwIfAborted();
    throw decodeThrow(cloneValue(encodeThrow(error)));
  } finally {
    cancelTimeout();
    unwatch?.();
    execution.end();
  }
}

/**
 * Runs tasks one at a time on the calling thread, for tests and debuggers. It clones, caps and signals
 * as `workerPool` does, but has no thread to end: an aborted run settles when its task returns, and
 * `process.exit` ends the process.
 *
 * @example await inlinePool().run(double, 21); // 42
 */
export function inlinePool(options?: InlinePoolOptions): InlinePool {
  return openInlinePool(options).pool;
}

/** An inline pool for the testing tools. `closeValues` closes its `perThread` values and leaves it usable. */
export function openInlinePool(
  options?: InlinePoolOptions,
  check?: CrossingCheck,
): { pool: InlinePool; closeValues(): Promise<void> } {
  const label = labelOf("Pool", checkNamedOptions("inlinePool", options, ["allocator", "data", "onError"]));
  const parent = options?.allocator;
  if (parent !== undefined) checkAllocator("inlinePool: allocator", parent);
  const onError = errorHandler("inlinePool", options);
  const perThread = new PerThreadValues(cloneValue(options?.data));
  const arena = parent === undefined ? new ScratchArena() : new ParentScratch(parent);
  const gate = new Gate({ noun: "task", concurrency: 1 });
  let disposal: Promise<void> | undefined;
  // Last in the queue, so its turn comes when all accepted work is done.
  const close = (): Promise<void> =>
    gate.admit(undefined, 0, () => perThread.closeInTime().catch(onError), -Infinity);
  const pool: InlinePool = {
    concurrency: 1,
    run: checkedRun((task, input, settings) => {
      if (disposal !== undefined) throw disposedError(label);
      return gate.admit(settings.signal, 0, () => execute(arena, perThread, task, input, settings, check));
    }),
    ...asyncEnding(() => {
      disposal ??= close().then(() => {
        if (arena instanceof ScratchArena) arena.dispose();
      });
      return disposal;
    }),
  };
  // A run that nobody awaited may never settle, so the caller is not made to wait for one.
  return { pool, closeValues: async () => (gate.isIdle ? close() : void close()) };
}
