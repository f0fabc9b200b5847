import { type Allocator, type Block, chargeSymbol, checkAllocator } from "../allocator/allocator.ts";
import { chargeThrough } from "../allocator/charge.ts";
import { type FailureHook, injectedRefusal } from "../allocator/failure-hook.ts";
import { requestBytes, typeOf } from "../allocator/parts/block.ts";
import { type Channel, checkedChannel, forward } from "../channel/channel.ts";
import { DeliveryError, WorkerCrashedError } from "../internal/errors.ts";
import { checkCount, checkFunction, checkNamedOptions, type NameOption } from "../internal/options.ts";
import { formatBytes } from "../internal/size.ts";
import { labelOf, show } from "../internal/text.ts";
import { checkedRun, checkPool, dimensions, type ThreadPool } from "../pool/pool.ts";

/** The options of a failing allocator, pool or channel. */
export interface FailingOptions extends NameOption {
  /** The number, from 0, of the first call that fails. All later ones fail too. */
  failAt: number;
}

/** Sees each call before the parent does, and throws the error that `failure` makes if it is to fail. */
export type Interceptor = (failure: (why: string) => Error) => void;

/** Turns an interceptor into the hook that allocators call. */
export function failureHookFor(interceptor: Interceptor): FailureHook {
  return (requested) =>
    interceptor((why) => injectedRefusal(`${formatBytes(requested)} refused: ${why}`, requested));
}

/**
 * Calls `interceptor` before each `alloc` of at least one byte, each growing `realloc` and each charge.
 * `onBlock` sees each block that it returns.
 */
export function interceptAllocations(
  parent: Allocator,
  interceptor: Interceptor,
  onBlock?: (block: Block) => void,
): Allocator {
  const pass = failureHookFor(interceptor);
  // An emptied block no longer knows its size.
  const sizes = new WeakMap<Block, number>();
  const handOut = <T extends Block>(block: T): T => {
    sizes.set(block, block.byteLength);
    onBlock?.(block);
    return block;
  };
  return {
    alloc(type, length, options) {
      const bytes = requestBytes(type, length, options);
      if (bytes > 0) pass(bytes);
      return handOut(parent.alloc(type, length, options));
    },
    realloc(block, length, options) {
      const growth = requestBytes(typeOf(block), length, options) - (sizes.get(block) ?? block.byteLength);
      if (growth > 0) pass(growth);
      return handOut(parent.realloc(block, length, options));
    },
    free: (block) => parent.free(block),
    [chargeSymbol](bytes) {
      pass(bytes);
      return chargeThrough(parent, bytes);
    },
  };
}

/** Calls `interceptor` before each run. */
export function interceptRuns(parent: ThreadPool, interceptor: Interceptor): ThreadPool {
  return {
    ...dimensions(parent.concurrency, parent.capacity),
    run: checkedRun((task, input, { signal }, given) => {
      signal?.throwIfAborted();
      interceptor((why) => new WorkerCrashedError(`Task ${show(task.name)} failed: ${why}`));
      return Promise.resolve(parent.run(task, input, given));
    }),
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
 * Refuses from call number `failAt` on, with `ERR_OUT_OF_MEMORY`. Each `alloc` of at least one byte,
 * each growing `realloc` and each charge is a call.
 *
 * @example const memory = failingAllocator(allocator, { failAt: 2 });
 */
export function failingAllocator(parent: Allocator, options: FailingOptions): Allocator {
  checkAllocator("failingAllocator: parent", parent);
  return interceptAllocations(parent, failFrom("failingAllocator", "Failing allocator", options));
}

/** Rejects from run number `failAt` on, with `ERR_WORKER_CRASHED`. Those tasks do not start. */
export function failingPool(parent: ThreadPool, options: FailingOptions): ThreadPool {
  checkPool("failingPool: parent", parent);
  return interceptRuns(parent, failFrom("failingPool", "Failing pool", options));
}

/** Rejects from send number `failAt` on, with `ERR_DELIVERY_FAILED`. Those messages are not delivered. */
export function failingChannel<T = string>(parent: Channel<T>, options: FailingOptions): Channel<T> {
  checkFunction("failingChannel: parent", parent);
  return interceptSends(parent, failFrom("failingChannel", "Failing channel", options));
}
