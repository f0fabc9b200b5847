import { type Allocator, checkAllocator } from "../allocator/allocator.ts";
import type { ScratchSource } from "../allocator/arena/scratch.ts";
import { disposedError } from "../common/errors.ts";
import { checkNamedOptions } from "../common/options.ts";
import { labelOf } from "../common/text.ts";
import { type AsyncEnding, Disposal } from "../internal/calls/calls.ts";
import { Gate } from "../internal/calls/gate.ts";
import { cloneValue } from "../internal/serialize/clone.ts";
import { nextTurn, nowMs } from "../platform/clock.ts";
import { type Crossing, type InlineThread, runInline } from "./inline-thread.ts";
import { ParentScratch } from "./parent-scratch.ts";
import { errorHandler, type PerThreadOptions, PerThreadValues } from "./per-thread.ts";
import { checkedRun, type ThreadPool } from "./pool.ts";
import { ScratchArena } from "./scratch-arena.ts";

/** A pool on the calling thread. Disposal finishes the work that it has accepted. */
export interface InlinePool extends ThreadPool, AsyncEnding {}

/** The options of `inlinePool`. */
export interface InlinePoolOptions extends PerThreadOptions {
  /**
   * The parent of the tasks' scratch memory. The pool takes each block from it, and frees them all when the
   * task ends. Default: an arena on the heap, as on threads.
   *
   * A result must outlive that memory, and shared memory is not copied. So a task gets a private block in place of
   * a shared one. The allocator still counts the block, but cannot see stray writes to it.
   */
  allocator?: Allocator | undefined;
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
  const thread: InlineThread = { scratch: arena, perThread, cross, pause: nextTurn };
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
      const start = () => runInline(thread, task, input, settings, calledAtMs);
      return gate.admit(settings.signal, 0, start, settings.priority);
    }),
    ...disposal.ownerMethods(),
  };
  // A run that nobody awaited may never settle, so the caller is not made to wait for one.
  return { pool, scratch: arena, closeValues: async () => (gate.isIdle ? close() : void close()) };
}
