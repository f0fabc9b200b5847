import { checkFunction, checkNoOptions } from "./options.ts";

/** A clean-up step that runs at most once. */
export interface Deferred extends Disposable {
  /** Runs the step, unless it has run or was cancelled. */
  dispose(): void;
  /** Makes sure that the step never runs. */
  cancel(): void;
}

/**
 * Returns a `Disposable` that calls `fn` when its scope ends, as Zig's `defer` does. If you cancel it on
 * success, it works as `errdefer`.
 *
 * @example
 * const block = allocator.alloc(Uint8Array, 64);
 * using undo = defer(() => allocator.free(block));
 * fill(block); // may throw
 * undo.cancel();
 * return block;
 */
export function defer(fn: () => void, ...none: []): Deferred {
  checkNoOptions("defer", none);
  checkFunction("defer: fn", fn);
  let armed = true;
  const cancel = (): void => {
    armed = false;
  };
  const dispose = (): void => {
    if (!armed) return;
    cancel();
    fn();
  };
  return { cancel, dispose, [Symbol.dispose]: dispose };
}
