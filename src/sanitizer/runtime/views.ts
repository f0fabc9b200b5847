// The checks of what uses a view as a whole: methods, iteration and built-in functions.
import { defineHidden } from "../../common/errors.ts";
import { isTypedArray } from "../../platform/kinds.ts";
import { readKey } from "./elements.ts";
import { recordOf } from "./known-views.ts";
import { lengthOf, METHODS, type Touch } from "./races/methods.ts";
import { SLOT_MASK } from "./slots.ts";
import { ThreadState } from "./thread-state.ts";

const { isView } = ArrayBuffer;
const state = /* @__PURE__ */ ThreadState.get();
const { liveViews, races } = state;

/** Methods that read or write the view that is their first argument. */
const TAKES_VIEW = /* @__PURE__ */ new Set<unknown>([
  "set",
  "copy",
  "equals",
  "compare",
  "fill",
  "includes",
  "indexOf",
  "lastIndexOf",
]);

function hasEnded(object: unknown, place: number): object is ArrayBufferView {
  return isView(object) && object !== liveViews[place & SLOT_MASK] && !state.isLive(object, place);
}

function callOf(name: unknown): string {
  return `Call of ${typeof name === "string" || typeof name === "symbol" ? String(name) : "a method"}`;
}

function checkReceiver(view: ArrayBufferView, name: unknown, place: number): void {
  if (hasEnded(view, place)) state.useAfterFree(view, `${callOf(name)} on`);
}

function touchAt(place: number): Touch {
  return (view, start, end, isWrite) => {
    if (start < end) races.touch(view, start, end, isWrite, place);
  };
}

/** Records a read of the first `count` elements, if `object` is a typed array. */
function readAll(object: unknown, place: number, count = Infinity): void {
  if (races.isActive && isTypedArray(object))
    touchAt(place)(object, 0, Math.min(count, lengthOf(object)), false);
}

/** Checks a call with no arguments, and returns its receiver. */
export function receiver<T>(object: T, name: unknown, place: number): T {
  return call(object, name, object, place, true);
}

/** Checks `object[key]()`, and returns `key`. */
export function methodKey<K>(object: unknown, key: K, place: number): K {
  if (isView(object)) checkReceiver(object, readKey(object, key, place), place);
  return key;
}

/**
 * Checks a call whose `last` argument is ready, and returns that. `a` to `d` are its first arguments, as far as they
 * were kept. `isComplete` says that they tell what it touches.
 */
export function call<T>(
  object: unknown,
  name: unknown,
  last: T,
  place: number,
  isComplete?: boolean,
  a?: unknown,
  b?: unknown,
  c?: unknown,
  d?: unknown,
): T {
  if (isView(object)) {
    checkReceiver(object, name, place);
    if (isView(a) && TAKES_VIEW.has(name)) state.checkPassed(a, name as string);
    if (isComplete && races.isActive && (object !== liveViews[place & SLOT_MASK] || isView(a)))
      METHODS.get(name)?.(touchAt(place), object, a, b, c, d);
  }
  return last;
}

/** Checks an argument of the built-in function `name`, and returns it. `readsAll` says that all of it is read. */
export function passed<T>(value: T, name: string, place: number, readsAll: boolean): T {
  if (hasEnded(value, place)) state.useAfterFree(value, `${callOf(name)} with`);
  if (name === "Buffer.concat") state.checkPassed(value, name);
  if (readsAll && races.isActive)
    for (const part of name === "Buffer.concat" && Array.isArray(value) ? value : [value])
      readAll(part, place);
  return value;
}

/** Checks what is spread, or destructured into `count` elements, and returns it. */
export function spread<T>(object: T, place: number, count?: number): T {
  if (hasEnded(object, place)) state.useAfterFree(object, "Iteration over");
  readAll(object, place, count);
  return object;
}

/** Makes `iterator`, if it is over a block, check each step: the body of a loop may end the block. */
export function guard<T>(iterator: T, view: unknown, place: number): T {
  const record = isView(view) ? recordOf(view) : undefined;
  if (record === undefined) return iterator;
  const { next } = iterator as Iterator<unknown>;
  let index = 0;
  defineHidden(iterator as object, "next", () => {
    const step = next.call(iterator);
    // The last step reads nothing.
    if (step.done) return step;
    if (!record.isLive) state.useAfterFree(view as ArrayBufferView, "Iteration over");
    races.touch(view as ArrayBufferView, index, ++index, false, place);
    return step;
  });
  return iterator;
}

/** What a loop iterates over in the place of `object`. */
export function iterate(object: unknown, place: number): unknown {
  const record = isView(object) ? recordOf(object) : undefined;
  if (record === undefined || !(Symbol.iterator in (object as object))) return object;
  if (!record.isLive) state.useAfterFree(object as ArrayBufferView, "Iteration over");
  return { [Symbol.iterator]: () => guard((object as Uint8Array)[Symbol.iterator](), object, place) };
}

/** What a method such as `forEach` calls in the place of `visit`, which may end the block. */
export function callback(object: unknown, name: string, visit: unknown, place: number): unknown {
  const record = isView(object) ? recordOf(object) : undefined;
  if (record === undefined || typeof visit !== "function") return visit;
  return function (this: unknown, ...values: unknown[]): unknown {
    if (!record.isLive) state.useAfterFree(object as ArrayBufferView, `${callOf(name)} on`);
    // Each such method passes the index just before the view.
    const index = values.at(-2) as number;
    // With no initial value, `reduce` starts by reading the element before.
    const start = name === "reduce" ? Math.max(0, index - 1) : index;
    const end = name === "reduceRight" ? Math.min(lengthOf(object as Uint8Array), index + 2) : index + 1;
    races.touch(object as ArrayBufferView, start, end, false, place);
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
