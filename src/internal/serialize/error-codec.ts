import {
  AllokitError,
  BudgetExceededError,
  ChannelClosedError,
  DeliveryError,
  DisposedError,
  FailureSweepError,
  InvalidFreeError,
  LeakError,
  MemoryCorruptedError,
  OutOfMemoryError,
  TaskLoadError,
  TaskTimeoutError,
  WiringError,
  WorkerCrashedError,
} from "../../common/errors.ts";
import { isError } from "../../platform/kinds.ts";
import { deepClone } from "../../platform/structured-clone.ts";
import { pack } from "./clone.ts";

/** Anything thrown, in a form that a structured clone carries whole. */
export type EncodedThrow = { readonly value: unknown } | { readonly list: EncodedThrow[] } | EncodedError;

interface EncodedError {
  /** The key in `CLASSES` of the nearest class that both sides have. */
  readonly className: string;
  readonly properties: [key: string, value: EncodedThrow, enumerable: boolean][];
}

/** Subclasses stand before their bases. */
const CLASSES: Readonly<Record<string, abstract new (...args: never[]) => Error>> = {
  OutOfMemoryError,
  BudgetExceededError,
  LeakError,
  InvalidFreeError,
  MemoryCorruptedError,
  DisposedError,
  TaskTimeoutError,
  TaskLoadError,
  WorkerCrashedError,
  ChannelClosedError,
  DeliveryError,
  FailureSweepError,
  WiringError,
  AllokitError,
  DOMException,
  AggregateError,
  EvalError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
  URIError,
};

/** A much longer chain of causes would overflow the stack of whoever clones it. */
const MAX_DEPTH = 100;

/** Goes by name as well, since another realm, or an older copy of the library, has classes of its own. */
function classNameOf(error: Error): string {
  const names = new Set<unknown>();
  if (String((error as { code?: unknown }).code).startsWith("ERR_")) names.add(error.name);
  if (!(error instanceof Error)) {
    for (let link = Object.getPrototypeOf(error); link !== null; link = Object.getPrototypeOf(link)) {
      names.add(link.constructor?.name);
    }
  }
  const match = Object.entries(CLASSES).find(([name, type]) => error instanceof type || names.has(name));
  return match?.[0] ?? "Error";
}

/** Throws if a value cannot cross. */
type Trial = (value: unknown) => unknown;

function encode(thrown: unknown, trial: Trial, seen: Map<Error, EncodedError>, depth = 0): EncodedThrow {
  if (Array.isArray(thrown) && thrown.some(isError))
    return { list: thrown.map((item) => encode(item, trial, seen, depth + 1)) };
  if (!isError(thrown)) {
    trial(thrown);
    return { value: thrown };
  }
  const known = seen.get(thrown);
  if (known !== undefined) return known;
  if (depth > MAX_DEPTH) return { value: "(further causes were left out)" };
  const encoded: EncodedError = { className: classNameOf(thrown), properties: [] };
  seen.set(thrown, encoded);
  for (const key of new Set(["name", "message", "stack", ...Object.getOwnPropertyNames(thrown)])) {
    try {
      const enumerable = Object.prototype.propertyIsEnumerable.call(thrown, key);
      encoded.properties.push([key, encode(Reflect.get(thrown, key), trial, seen, depth + 1), enumerable]);
    } catch {
      // A property that cannot be read or cloned stays behind; the error still crosses.
    }
  }
  return encoded;
}

function decode(encoded: EncodedThrow, seen: Map<EncodedError, Error>): unknown {
  if ("value" in encoded) return encoded.value;
  if ("list" in encoded) return encoded.list.map((item) => decode(item, seen));
  const known = seen.get(encoded);
  if (known !== undefined) return known;
  const error = blankError(encoded);
  seen.set(encoded, error);
  for (const [key, property, enumerable] of encoded.properties) {
    const value = decode(property, seen);
    Object.defineProperty(error, key, { value, enumerable, writable: true, configurable: true });
  }
  return error;
}

function blankError({ className, properties }: EncodedError): Error {
  const type = Object.hasOwn(CLASSES, className) ? CLASSES[className] : undefined;
  if (type !== DOMException) return Object.setPrototypeOf(new Error(), (type ?? Error).prototype);
  // Its `code` follows from the name that it was made with.
  const name = properties.find(([key]) => key === "name")?.[1];
  return new DOMException("", name !== undefined && "value" in name ? String(name.value) : undefined);
}

/**
 * Encodes an error with its name, message, stack, cause and own cloneable properties. Any other thrown
 * value goes as it is, or, if it cannot be cloned, as the error which says so.
 */
export function encodeThrow(thrown: unknown, trial: Trial = (value) => deepClone(pack(value))): EncodedThrow {
  try {
    return encode(thrown, trial, new Map());
  } catch (error) {
    return encode(error, trial, new Map());
  }
}

/** Rebuilds what `encodeThrow` was given. Built-in errors and allokit's own keep their class. */
export function decodeThrow(encoded: EncodedThrow): unknown {
  return decode(encoded, new Map());
}
