import { type Allocator, type Block, chargeSymbol, checkAllocator } from "../allocator/allocator.ts";
import { FAILURE_ID, requestBytes, typeOf } from "../allocator/blocks/block.ts";
import { chargeThrough } from "../allocator/charge.ts";
import { type Channel, checkedChannel, forward } from "../channel/channel.ts";
import { DeliveryError, defineHidden, OutOfMemoryError, WorkerCrashedError } from "../common/errors.ts";
import { checkCount, checkFunction, checkNamedOptions, type NameOption } from "../common/options.ts";
import { formatBytes } from "../common/size.ts";
import { labelOf, show } from "../common/text.ts";
import { checkedRun, checkPool, dimensions, type ThreadPool } from "../pool/pool.ts";
import { BufferRecord } from "./records/buffer-record.ts";
import type { FailureHook } from "./records/part-watcher.ts";

/** The options of a failing allocator, pool or channel. */
export interface FailingOptions extends NameOption {
  /** The number, from 0, of the first call that fails. All later ones fail too. */
  failAt: number;
}

/** Sees each call before the parent does, and throws the error that `failure` makes if it is to fail. */
export type Interceptor = (failure: (why: string) => Error) => void;

/** A refusal that no allocator retries, so that it reaches the code under test. */
function injectedRefusal(message: string, requested: number): OutOfMemoryError {
  const error = new OutOfMemoryError(message, { requested });
  defineHidden(error, FAILURE_ID, Math.random());
  return error;
}

/** Whether `error` is `injected`, or is the copy of it that crossed from a task. */
export function isSameFailure(error: unknown, injected: Error): boolean {
  return error === injected || (FAILURE_ID in injected && Object(error)[FAILURE_ID] === injected[FAILURE_ID]);
}

/** Turns an interceptor into the hook that allocators call. */
export function failureHookFor(interceptor: Interceptor): FailureHook {
  return (requested) =>
    interceptor((why) => injectedRefusal(`${formatBytes(requested)} refused: ${why}`, requested));
}

/**
 * Calls `interceptor` before each `alloc` of at least one byte, each growing `realloc` and each charge.
 * An arena or a slab over the result calls `innerHook` for each request that it meets by itself.
 */
export function interceptAllocations(
  parent: Allocator,
  interceptor: Interceptor,
  innerHook?: FailureHook,
): Allocator {
  const pass = failureHookFor(interceptor);
  // An emptied block no longer knows its size.
  const sizes = new WeakMap<Block, number>();
  // An arena or a slab below may share a buffer with these blocks, and so find the hook too.
  let isInParent = false;
  const hook: FailureHook | undefined = innerHook && ((bytes) => (isInParent ? undefined : innerHook(bytes)));
  const handOut = <T extends Block>(take: () => T): T => {
    isInParent = true;
    try {
      const block = take();
      sizes.set(block, block.byteLength);
      if (hook !== undefined) BufferRecord.of(block.buffer).setFailureHook(hook);
      return block;
    } finally {
      isInParent = false;
    }
  };
  return {
    alloc(type, length, options) {
      const bytes = requestBytes(type, length, options);
      if (bytes > 0) pass(bytes);
      return handOut(() => parent.alloc(type, length, options));
    },
    realloc(block, length, options) {
      const growth = requestBytes(typeOf(block), length, options) - (sizes.get(block) ?? block.byteLength);
      if (growth > 0) pass(growth);
      return handOut(() => parent.realloc(block, length, options));
    },
    free: (block) => parent.free(block),
    [chargeSymbol](bytes) {
      pass(bytes);
      return chargeThrough(parent, bytes);
    },
  };
}

/** Calls `interceptor` before each run, and shows `onRejected` each failure of the parent. */
export function interceptRuns(
  parent: ThreadPool,
  interceptor: Interceptor,
  onRejected?: (error: unknown) => void,
): ThreadPool {
  return {
    ...dimensions(parent.concurrency, parent.capacity),
    run: checkedRun((task, input, { signal }, given) => {
      signal?.throwIfAborted();
      interceptor((why) => new WorkerCrashedError(`Task ${show(task.name)} failed: ${why}`));
      const run = Promise.resolve(parent.run(task, input, given));
      if (onRejected === undefined) return run;
      return run.catch((error: unknown) => {
        onRejected(error);
        throw error;
      });
    }, parent),
  };
}

/** Calls `interceptor` before each send. */
export function interceptSends<T>(parent: Channel<T>, interceptor: Interceptor): Channel<T> {
  return checkedChannel((message, signal) => {
    signal?.throwIfAborted();
    interceptor((why) => new DeliveryError(`A message was not delivered: ${why}`));
    return Promise.resolve(forward(parent, message, signal));
  });
}

function failFrom(where: string, kind: string, options: FailingOptions): Interceptor {
  const label = labelOf(kind, checkNamedOptions(where, options, ["failAt"]));
  const failAt = options?.failAt === Infinity ? Infinity : checkCount(`${where}: failAt`, options?.failAt, 0);
  let calls = 0;
  return (failure) => {
    if (calls++ >= failAt) throw failure(`${label} fails on purpose from call ${failAt} on`);
  };
}

/**
 * Wraps an allocator so that call number `failAt` and all later calls fail with `ERR_OUT_OF_MEMORY`.
 *
 * Each `alloc` of at least one byte, each growing `realloc` and each charge counts as a call.
 *
 * @example const memory = failingAllocator(allocator, { failAt: 2 });
 */
export function failingAllocator(parent: Allocator, options: FailingOptions): Allocator {
  checkAllocator("failingAllocator: parent", parent);
  return interceptAllocations(parent, failFrom("failingAllocator", "Failing allocator", options));
}

/**
 * Wraps a pool so that run number `failAt` and all later runs reject with `ERR_WORKER_CRASHED`.
 * Those tasks do not start.
 */
export function failingPool(parent: ThreadPool, options: FailingOptions): ThreadPool {
  checkPool("failingPool: parent", parent);
  return interceptRuns(parent, failFrom("failingPool", "Failing pool", options));
}

/**
 * Wraps a channel so that send number `failAt` and all later sends reject with `ERR_DELIVERY_FAILED`.
 * Those messages are not delivered.
 */
export function failingChannel<T = string>(parent: Channel<T>, options: FailingOptions): Channel<T> {
  checkFunction("failingChannel: parent", parent);
  return interceptSends(parent, failFrom("failingChannel", "Failing channel", options));
}
