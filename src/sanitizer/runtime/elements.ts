// The checks of `a[i]`. Each exported function is kept small, so that the engine inlines it into the user's loop.
import { plural } from "../../common/text.ts";
import { isTypedArray } from "../../platform/kinds.ts";
import { describeView } from "./known-views.ts";
import { SLOT_MASK } from "./slots.ts";
import { ThreadState } from "./thread-state.ts";

type Action = "Read of" | "Write to";

const { isView } = ArrayBuffer;
const state = /* @__PURE__ */ ThreadState.get();
const { liveViews, races } = state;
const { cursors } = races;

const IGNORE = "put // allokit-ignore above the statement";

/** Whether a typed array takes `key` for an index, as it does "3" and 3n. */
function isNumeric(key: unknown): boolean {
  return typeof key === "string"
    ? String(Number(key)) === key
    : typeof key === "number" || typeof key === "bigint";
}

function isInBounds(view: ArrayBufferView, key: number): boolean {
  return (view as Uint8Array)[key] !== undefined;
}

function outOfBounds(view: ArrayBufferView, key: number, action: Action): void {
  // A DataView has no elements.
  if (!isTypedArray(view)) return;
  const { length } = view;
  const headline = `${action} index ${key} of ${describeView(view)} is out of bounds: it has ${plural(length, "element")}`;
  const advice = action === "Read of" ? `use .at(index), or ${IGNORE}` : IGNORE;
  state.fail(headline, view, `If that is on purpose, ${advice}`);
}

/** Checks all but the bounds, and returns whether `key` is a number that is out of them. */
function checkElement(view: ArrayBufferView, key: unknown, action: Action, place: number): boolean {
  if (!state.isLive(view, place) && isNumeric(key)) state.useAfterFree(view, `${action} index ${key} of`);
  if (typeof key !== "number" && !(races.isActive && isNumeric(key))) return false;
  const index = Number(key);
  if (!isInBounds(view, index)) return typeof key === "number";
  if (view !== liveViews[place & SLOT_MASK])
    races.touch(view, index, index + 1, action === "Write to", place);
  return false;
}

function checkFully(view: ArrayBufferView, key: unknown, action: Action, place: number): void {
  const cursor = cursors[place & SLOT_MASK];
  if (typeof key === "number" && cursor?.isFor(view, place) && cursor.accepts(key)) return;
  if (checkElement(view, key, action, place)) outOfBounds(view, key as number, action);
}

function check(view: ArrayBufferView, key: unknown, action: Action, place: number): void {
  if (view !== liveViews[place & SLOT_MASK] || typeof key !== "number" || !isInBounds(view, key))
    checkFully(view, key, action, place);
}

/** Checks a read that has given `value`, and returns that. A read changes nothing, so it can be checked afterwards. */
export function read<T>(value: T, object: unknown, key: unknown, place: number): T {
  if (isView(object) && (value === undefined || object !== liveViews[place & SLOT_MASK]))
    checkFully(object, key, "Read of", place);
  return value;
}

/** Checks a read that is about to happen, and returns `key`. */
export function readKey<K>(object: unknown, key: K, place: number): K {
  if (isView(object)) check(object, key, "Read of", place);
  return key;
}

/** As `readKey`, for a read that may be out of bounds. */
export function peekKey<K>(object: unknown, key: K, place: number): K {
  if (isView(object) && object !== liveViews[place & SLOT_MASK]) checkElement(object, key, "Read of", place);
  return key;
}

/** As `readKey`, for an element that is read and then written. */
export function update<K>(object: unknown, key: K, place: number): K {
  if (isView(object)) check(object, key, "Write to", place);
  return key;
}

/** Checks a write that is about to happen, and returns `value`. */
export function write<T>(object: unknown, key: unknown, value: T, place: number): T {
  if (isView(object)) check(object, key, "Write to", place);
  return value;
}
