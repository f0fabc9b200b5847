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
import { errorHandler, type PerThreadOptions, PerThreadValues } from "./per-thread.ts";
import { checkedRun, type RunSettings, type ThreadPool } from "./pool.ts";
import { ScratchArena } from "./scratch.ts";
import { callTask, type Task } from "./task.ts";
import { movesOf, sendMoving } from "./transferring.ts";

/** A pool on the calling thread. Disposal finishes the work that it has accepted. */
export interface InlinePool extends ThreadPool, AsyncEnding {}

/** The options of an inline pool. */
export interface InlinePoolOptions extends PerThreadOptions {}

async function execute<I, O>(
  arena: ScratchArena,
  perThread: PerThreadValues,
  task: Task<I, O>,
  input: I,
  settings: RunSettings,
): Promise<O> {
  const { signal, limits } = settings;
  // A turn of the event loop, as on threads: timers fire between tasks, and a forgotten await shows.
  await nextTurn();
  signal?.throwIfAborted();
  const used = task.uses === undefined ? {} : await unlessAborted(signal, perThread.open(task));
  signal?.throwIfAborted();
  const clone = cloneValue(input, settings.transfer);
  const execution = new Execution(arena, task.name, limits, () => false);
  const unwatch = signal && watchAbort(signal, (reason) => execution.stop(reason));
  const timeOut = (): void => execution.stop(timeoutError(task.name, limits.timeoutMs));
  const cancelTimeout = after(limits.timeoutMs, timeOut);
  try {
    const result = await callTask(task, clone, execution, used);
    execution.throwIfAborted();
    const moves = movesOf(result);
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
  const label = labelOf("Pool", checkNamedOptions("inlinePool", options, ["data", "onError"]));
  const onError = errorHandler("inlinePool", options);
  const perThread = new PerThreadValues(cloneValue(options?.data));
  const arena = new ScratchArena();
  const gate = new Gate({ noun: "task", concurrency: 1 });
  let disposal: Promise<void> | undefined;
  return {
    concurrency: 1,
    run: checkedRun((task, input, settings) => {
      if (disposal !== undefined) throw disposedError(label);
      return gate.admit(settings.signal, 0, () => execute(arena, perThread, task, input, settings));
    }),
    ...asyncEnding(() => {
      // Last in the queue, so its turn comes when all accepted work is done.
      disposal ??= gate.admit(undefined, 0, async () => {
        await perThread.closeInTime().catch(onError);
        arena.dispose();
      });
      return disposal;
    }),
  };
}
