import { checkNamedOptions, type NameOption } from "../common/options.ts";
import { type CallArena, CallScope } from "../internal/calls/call-scope.ts";
import { checkedRun, checkPool, dimensions, optionsFor, type ThreadPool } from "./pool.ts";

/** A pool whose runs can be awaited or cancelled together. */
export interface ArenaPool extends ThreadPool, CallArena {}

/**
 * Wraps a pool so that you can wait for its runs, or cancel them, together. No run outlives the wrapper.
 *
 * The runs that it cancels raise no unhandled rejection. Any other failure outside a `join()` is an ordinary
 * rejection.
 *
 * Its cancellations fail no `join()` of an arena under it. Nor does leaving a `runStream` loop.
 *
 * @example
 * await using scope = arenaPool(threads);
 * for (const tile of tiles) scope.run(render, tile);
 * await scope.join();
 */
export function arenaPool(parent: ThreadPool, options?: NameOption): ArenaPool {
  checkPool("arenaPool: parent", parent);
  const scope = new CallScope(checkNamedOptions("arenaPool", options));
  return {
    ...dimensions(parent.concurrency, parent.capacity),
    ...scope.ownerMethods(),
    run: checkedRun(
      (task, input, settings) =>
        scope.call(settings.signal, (signal) =>
          parent.run(task, input, Object.assign(optionsFor(settings), { signal })),
        ),
      parent,
    ),
  };
}
