import { watchAbort } from "../calls/abort.ts";
import { type AsyncEnding, asyncEnding, ignore } from "../calls/calls.ts";
import { Gate } from "../calls/gate.ts";
import { disposedError } from "../core/errors.ts";
import { checkNamedOptions, type NameOption } from "../core/options.ts";
import { labelOf } from "../core/text.ts";
import { cloneValue } from "../crossing/clone.ts";
import { decodeThrow, encodeThrow } from "../crossing/error-codec.ts";
import { after, nextTurn } from "../platform/clock.ts";
import { Execution, timeoutError } from "./execution.ts";
import { checkedRun, type RunSettings, type ThreadPool } from "./pool.ts";
import { ScratchArena } from "./scratch.ts";
import type { Task } from "./task.ts";

/** A pool on the calling thread. Disposal finishes the work that it has accepted. */
export interface InlinePool extends ThreadPool, AsyncEnding {}

async function execute<I, O>(
  arena: ScratchArena,
  task: Task<I, O>,
  input: I,
  settings: RunSettings,
): Promise<O> {
  const { signal, timeoutMs, maxBytes } = settings;
  // A turn of the event loop, as on threads: timers fire between tasks, and a forgotten await shows.
  await nextTurn();
  signal?.throwIfAborted();
  const clone = cloneValue(input, settings.transfer);
  const execution = new Execution(arena, task.name, timeoutMs, maxBytes, () => false);
  const unwatch = signal && watchAbort(signal, (reason) => execution.stop(reason));
  const timeOut = (): void => execution.stop(timeoutError(task.name, timeoutMs));
  const cancelTimeout = after(timeoutMs, timeOut);
  try {
    const result = await task.fn(clone, execution);
    execution.throwIfAborted();
    return cloneValue(result);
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
export function inlinePool(options?: NameOption): InlinePool {
  const label = labelOf("Pool", checkNamedOptions("inlinePool", options));
  const arena = new ScratchArena();
  const gate = new Gate({ noun: "task", concurrency: 1 });
  let disposal: Promise<void> | undefined;
  return {
    concurrency: 1,
    run: checkedRun((task, input, settings) => {
      if (disposal !== undefined) throw disposedError(label);
      return gate.admit(settings.signal, 0, () => execute(arena, task, input, settings));
    }),
    ...asyncEnding(() => {
      // Last in the queue, so its turn comes when all accepted work is done.
      disposal ??= gate.admit(undefined, 0, async () => arena.dispose()).then(ignore);
      return disposal;
    }),
  };
}
