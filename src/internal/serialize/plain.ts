import { isProxy } from "../../platform/kinds.ts";

// Small plain data is copied by hand, since a structured clone has a fixed cost of microseconds.

/** Bounds the search for an object that occurs twice. */
const MAX_OBJECTS = 32;
const MAX_ITEMS = 255;

/** Whether a walk meets `value` for the first time, and can look at it without running a trap. */
export function isFresh(value: object, seen: object[]): boolean {
  return !seen.includes(value) && seen.push(value) <= MAX_OBJECTS && !isProxy(value);
}

/** Whether a fresh `array` is short, and has as many keys as items. The caller still looks out for holes. */
export function isPlainArray(array: unknown[]): boolean {
  return array.length <= MAX_ITEMS && Object.keys(array).length === array.length;
}

/** Assigning to `__proto__`, or over a frozen prototype, would not make a property. */
export function areAssignable(keys: readonly string[]): boolean {
  for (const key of keys) if (key in Object.prototype) return false;
  return true;
}

/** The keys of a fresh `object`, if assigning each to `{}` makes what a structured clone would. */
export function plainKeys(object: object): string[] | undefined {
  if (Object.getPrototypeOf(object) !== Object.prototype) return undefined;
  const keys = Object.keys(object);
  return keys.length <= MAX_ITEMS && areAssignable(keys) ? keys : undefined;
}

/** What `copyPlain` returns for anything else. */
export const NOT_PLAIN: unique symbol = Symbol("not plain");

/** What a structured clone of `value` would be, if that is a primitive or small plain data. */
export function copyPlain(value: unknown, seen: object[] = []): unknown {
  if (typeof value === "function" || typeof value === "symbol") return NOT_PLAIN;
  if (typeof value !== "object" || value === null) return value;
  if (!isFresh(value, seen)) return NOT_PLAIN;
  const isArray = Array.isArray(value);
  if (isArray && !isPlainArray(value)) return NOT_PLAIN;
  const keys = isArray ? Array.prototype.keys.call(value) : plainKeys(value);
  if (keys === undefined) return NOT_PLAIN;
  const copy = (isArray ? [] : {}) as Record<string | number, unknown>;
  for (const key of keys) {
    const child = key in value ? copyPlain((value as typeof copy)[key], seen) : NOT_PLAIN;
    if (child === NOT_PLAIN) return NOT_PLAIN;
    copy[key] = child;
  }
  return copy;
}
