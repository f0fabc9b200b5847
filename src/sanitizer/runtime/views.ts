// The checks of what uses a view as a whole: methods, iteration and built-in functions.
import { defineHidden } from "../../common/errors.ts";
import { readKey } from "./elements.ts";
import { recordOf, ThreadState } from "./thread-state.ts";

const { isView } = ArrayBuffer;
const state = /* @__PURE__ */ ThreadState.get();
const { liveViews } = state;

function hasEnded(object: unknown, slot: number): object is ArrayBufferView {
  return isView(object) && object !== liveViews[slot] && !state.isLive(object, slot);
}

function callOf(name: unknown): string {
  return `Call of ${typeof name === "string" || typeof name === "symbol" ? String(name) : "a method"}`;
}

/** Checks the receiver of a call, and returns it. */
export function receiver<T>(object: T, name: unknown, slot: number): T {
  if (hasEnded(object, slot)) state.useAfterFree(object, `${callOf(name)} on`);
  return object;
}

/** Checks `object[key]()`, and returns `key`. */
export function methodKey<K>(object: unknown, key: K, slot: number): K {
  if (isView(object)) receiver(object, readKey(object, key, slot), slot);
  return key;
}

/** Checks a call whose `last` argument is ready, and returns that. The method may read or write `first`. */
export function call<T>(object: unknown, name: unknown, last: T, slot: number, first?: unknown): T {
  if (isView(object)) {
    receiver(object, name, slot);
    if (isView(first)) state.checkPassed(first, name as string);
  }
  return last;
}

/** Checks an argument of the built-in function `name`, and returns it. */
export function passed<T>(value: T, name: string, slot: number): T {
  if (hasEnded(value, slot)) state.useAfterFree(value, `${callOf(name)} with`);
  if (name === "Buffer.concat") state.checkPassed(value, name);
  return value;
}

/** Checks what is spread or destructured, and returns it. */
export function spread<T>(object: T, slot: number): T {
  if (hasEnded(object, slot)) state.useAfterFree(object, "Iteration over");
  return object;
}

/** Makes `iterator`, if it is over a block, check each step: the body of a loop may end the block. */
export function guard<T>(iterator: T, view: unknown): T {
  const record = isView(view) ? recordOf(view) : undefined;
  if (record === undefined) return iterator;
  const { next } = iterator as Iterator<unknown>;
  defineHidden(iterator as object, "next", () => {
    const step = next.call(iterator);
    // The last step reads nothing.
    if (!step.done && !record.isLive) state.useAfterFree(view as ArrayBufferView, "Iteration over");
    return step;
  });
  return iterator;
}

/** What a loop iterates over in the place of `object`. */
export function iterate(object: unknown): unknown {
  const record = isView(object) ? recordOf(object) : undefined;
  if (record === undefined || !(Symbol.iterator in (object as object))) return object;
  if (!record.isLive) state.useAfterFree(object as ArrayBufferView, "Iteration over");
  return { [Symbol.iterator]: () => guard((object as Uint8Array)[Symbol.iterator](), object) };
}

/** What a method such as `forEach` calls in the place of `visit`, which may end the block. */
export function callback(object: unknown, name: string, visit: unknown): unknown {
  const record = isView(object) ? recordOf(object) : undefined;
  if (record === undefined || typeof visit !== "function") return visit;
  return function (this: unknown, ...values: unknown[]): unknown {
    if (!record.isLive) state.useAfterFree(object as ArrayBufferView, `${callOf(name)} on`);
    return Reflect.apply(visit, this, values);
  };
}

/** Returns `value`. If it is a new view of a block, it ends with that block from now on. */
export function made<T>(value: T): T {
  if (isView(value)) recordOf(value);
  return value;
}

function identity<T>(value: T): T {
  return value;
}

/** What an optional chain calls in order to go on, or `undefined` if `flag` says that it was cut short. */
export function resume(_reset: null, _object: unknown, flag: unknown): typeof identity | undefined {
  return flag === undefined || flag === null ? undefined : identity;
}
