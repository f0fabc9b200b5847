import { checkNoOptions } from "../common/options.ts";
import { show } from "../common/text.ts";
import { visitObjects } from "../internal/serialize/clone.ts";
import { types } from "../platform/kinds.ts";
import { optionalBuiltin } from "../platform/node.ts";
import { setThreadGlobal } from "../platform/thread-global.ts";
import type { Transferable } from "./pool.ts";

// A task and the worker that runs it may use different copies of this module, so both keys are global symbols.

/** The key of a thread's `Marks` on its global object. */
const MARKS = /* @__PURE__ */ Symbol.for("allokit.marks");

/** Older releases know only a mark that is a property of the result, with this key. */
const MOVES = /* @__PURE__ */ Symbol.for("allokit.moves");

/** The marks that have been made on this thread and not sent yet. They lie beside the objects, which may be frozen. */
interface Marks {
  items: WeakMap<object, readonly Transferable[]>;
  /** While this is 0, no result needs to be searched. */
  count: number;
  /** How many tasks are running. Inline pools can make it more than 1. Older releases leave it out. */
  running?: number;
}

/** The value of a `MOVES` property. */
interface Moves {
  readonly value: unknown;
  readonly items: readonly Transferable[];
  /** Set if `Marks` has it too. Then the property is only for older releases, and may be out of date. */
  readonly isListed?: true;
}

function ownMarks(): Marks {
  const known = (globalThis as { [MARKS]?: Marks })[MARKS];
  return known ?? setThreadGlobal(MARKS, { items: new WeakMap(), count: 0 });
}

/** Notes that a task starts. */
export function beginMarking(): void {
  const marks = ownMarks();
  marks.running = (marks.running ?? 0) + 1;
}

/** Notes that a task has ended. Marks that were not sent are dropped, unless they may be another running task's. */
export function endMarking(): void {
  const marks = ownMarks();
  marks.running = (marks.running ?? 1) - 1;
  if (marks.running > 0 || marks.count === 0) return;
  marks.items = new WeakMap();
  marks.count = 0;
}

/**
 * Marks a task's result so that the given buffers, ports and streams are moved to the caller instead of copied.
 *
 * It returns `result` itself, which may also be a yielded value, or a part of a larger result. A buffer that cannot be
 * moved, such as scratch memory or Node's `Buffer` pool, is copied. A mark ends with its run.
 *
 * A web stream still runs on the task's thread, outside the limits of the run, so prefer a generator for long
 * output. You get all of it, or an `ERR_WORKER_CRASHED` error.
 *
 * - The thread does not end as idle while the stream is open. Cancel a stream that you do not read.
 * - If the pool is disposed or the thread is recycled, the stream has 5 s to finish, or 1 s if nobody has begun to
 *   use it. `perThread` resources are closed after that. If the thread crashes or is killed, the stream fails at
 *   once.
 * - Closing a writable stream does not wait for the last chunks. If they are lost, the pool's `onError` is told.
 *
 * @example return transferring({ pixels }, [pixels.buffer]);
 */
export function transferring<T>(result: T, items: readonly Transferable[], ...none: []): T {
  if (!Array.isArray(items)) throw new TypeError(`transferring: items must be an array, got ${show(items)}`);
  checkNoOptions("transferring", none, "Put all items in one array");
  if (typeof result !== "object" || result === null) return result;
  const marks = ownMarks();
  const earlier = marks.items.get(result);
  if (earlier === undefined) marks.count++;
  const moves: Moves = { value: result, items: [...new Set([...(earlier ?? []), ...items])], isListed: true };
  marks.items.set(result, moves.items);
  Reflect.defineProperty(result, MOVES, { value: moves, configurable: true });
  return result;
}

/** Takes the marks off a result and all its parts, and returns what they name. */
function takeMoves(result: unknown): Moves | undefined {
  if (typeof result !== "object" || result === null) return undefined;
  const marks = ownMarks();
  const property = MOVES in result ? (result as { [MOVES]: Moves })[MOVES] : undefined;
  if (property === undefined && marks.count === 0) return undefined;
  const own = property?.isListed ? undefined : property;
  const value = (own?.value ?? result) as object;
  const items = new Set(own?.items);
  Reflect.deleteProperty(result, MOVES);
  if (marks.count > 0) {
    visitObjects(value, (part) => {
      const marked = marks.items.get(part);
      if (marked === undefined) return true;
      for (const item of marked) items.add(item);
      marks.items.delete(part);
      Reflect.deleteProperty(part, MOVES);
      return --marks.count > 0;
    });
  }
  return own === undefined && items.size === 0 ? undefined : { value, items: [...items] };
}

/** Calls `send` with what a task returned or yielded, and with the items that can be moved with it. */
export function sendResult<T>(result: unknown, send: (value: unknown, items?: Transferable[]) => T): T {
  const moves = takeMoves(result);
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
