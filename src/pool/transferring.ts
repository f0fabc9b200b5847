import { types } from "../internal/platform/kinds.ts";
import { optionalBuiltin } from "../internal/platform/node.ts";
import { show } from "../internal/text.ts";
import type { Transferable } from "./pool.ts";

/** A thread's runtime is another copy of this module than the task's. */
const MOVES = Symbol.for("allokit.moves");

/** A result, and what moves with it. */
interface Moves {
  readonly value: unknown;
  readonly items: readonly Transferable[];
}

/**
 * Marks what a task returns, so that `items` are moved to the caller and not copied: buffers, ports and
 * streams. A buffer that cannot be moved, such as scratch memory or Node's `Buffer` pool, is copied.
 *
 * @example return transferring({ pixels }, [pixels.buffer]);
 */
export function transferring<T>(result: T, items: readonly Transferable[]): T {
  if (!Array.isArray(items)) throw new TypeError(`transferring: items must be an array, got ${show(items)}`);
  if (typeof result !== "object" || result === null) return result;
  const moves: Moves = { value: result, items: [...new Set(items)] };
  // The result itself carries the mark if it can, so that a direct call of the task still gives it.
  const carrier = Object.isExtensible(result) ? result : {};
  return Object.defineProperty(carrier, MOVES, { value: moves, configurable: true }) as T;
}

/** Takes the mark of `transferring` off a result, if it has one. */
function movesOf(result: unknown): Moves | undefined {
  if (typeof result !== "object" || result === null || !(MOVES in result)) return undefined;
  const moves = result[MOVES] as Moves;
  Reflect.deleteProperty(result, MOVES);
  return moves;
}

/** Calls `send` with what a task returned or yielded, and with the items that can be moved with it. */
export function sendResult<T>(result: unknown, send: (value: unknown, items?: Transferable[]) => T): T {
  const moves = movesOf(result);
  if (moves === undefined) return send(result);
  const { value, items } = moves;
  const { isMarkedAsUntransferable: isPinned } = (optionalBuiltin("worker_threads") ?? {}) as {
    isMarkedAsUntransferable?: (item: unknown) => boolean;
  };
  const movable = items.filter((item) => !types.isSharedArrayBuffer(item) && !isPinned?.(item));
  try {
    return send(value, movable);
  } catch (error) {
    // Nothing tells beforehand that a buffer is a WebAssembly memory's.
    const others = movable.filter((item) => !types.isArrayBuffer(item));
    if (others.length === movable.length) throw error;
    return send(value, others);
  }
}
