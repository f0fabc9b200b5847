import { isProxy } from "../platform/kinds.ts";
import { isSignal } from "../platform/signals.ts";
import { parseSize } from "./size.ts";
import { show } from "./text.ts";

/** The option that every wrapper takes. */
export interface NameOption {
  /** Shown in errors and reports, to tell this resource from others. */
  name?: string | undefined;
}

/** The longest delay that a Node timer takes; a longer one would fire at once. */
export const MAX_TIMER_MS: number = 0x7fff_ffff;

/** Refuses anything but an object with known keys, so a misspelt limit never means "no limit". */
export function checkOptions(where: string, options: unknown, known: readonly string[]): void {
  if (options === undefined) return;
  if (typeof options === "object" && options !== null && !Array.isArray(options)) {
    if ("throwIfAborted" in options) throw new TypeError(`${where}: pass the signal as { signal }`);
    let hasKeys = false;
    for (const key in options) {
      hasKeys = true;
      if (!known.includes(key)) {
        throw new TypeError(`${where}: there is no option ${show(key)}; the options are ${known.join(", ")}`);
      }
    }
    // An allocator, a promise or a `Map` has no keys either, and must not pass for empty options.
    if (hasKeys || !("alloc" in options || Symbol.toStringTag in options) || isProxy(options)) return;
  }
  throw new TypeError(`${where}: options must be an object, got ${show(options)}`);
}

/**
 * Refuses options, a parent or a size after a function's last parameter, since they would silently not apply.
 * Other extra arguments pass, because the function may be somebody's callback.
 */
export function checkNoOptions(where: string, extras: readonly unknown[], advice = "Leave it out"): void {
  const extra = extras[0];
  // A container passes a proxy. `map` and `forEach` pass two or three arguments.
  if (extras.length !== 1 || isProxy(extra)) return;
  const [key] = typeof extra === "object" ? Object.keys(Object(extra)) : [];
  if (key !== undefined)
    throw new TypeError(`${where}: there is no option ${show(key)}, or any other. ${advice}`);
  if (typeof extra === "string" ? /\d\s*[kmgt]i?b$/i.test(extra) : "alloc" in Object(extra)) {
    throw new TypeError(`${where}: there is no parameter for ${show(extra)}. ${advice}`);
  }
}

/** Checks a wrapper's option names, `name` among them, and returns that name. */
export function checkNamedOptions(
  where: string,
  options: NameOption | undefined,
  known: readonly string[] = [],
): string | undefined {
  checkOptions(where, options, [...known, "name"]);
  const name = options?.name;
  if (name === undefined || typeof name === "string") return name;
  throw new TypeError(`${where}: name must be a string, got ${show(name)}`);
}

function numberError(subject: string, expected: string, value: unknown): Error {
  const ErrorClass = typeof value === "number" ? RangeError : TypeError;
  return new ErrorClass(`${subject} must be ${expected}, got ${show(value)}`);
}

/** A whole number, at least `min`. */
export function checkCount(subject: string, value: unknown, min: number): number {
  if (Number.isSafeInteger(value) && (value as number) >= min) return value as number;
  throw numberError(subject, `a whole number, ${min} or more`, value);
}

/** A count that may be left out, or be `Infinity`, for no limit. */
export function countLimit(subject: string, value: unknown, min = 0): number {
  return value === undefined || value === Infinity ? Infinity : checkCount(subject, value, min);
}

/** A size that may be left out, or be `Infinity`, for no limit. */
export function sizeLimit(subject: string, value: unknown): number {
  return value === undefined || value === Infinity ? Infinity : parseSize(value, subject);
}

/** A delay that a timer can hold, or `Infinity` for never. */
export function checkDelay(subject: string, value: unknown): number {
  if (typeof value === "number" && value >= 0 && (value <= MAX_TIMER_MS || value === Infinity)) return value;
  throw numberError(subject, `milliseconds from 0 to ${MAX_TIMER_MS}, or Infinity`, value);
}

/** A timeout that may be left out for none. Zero is refused: elsewhere it means both "now" and "never". */
export function timeoutLimit(subject: string, value: unknown): number {
  if (value === 0) throw new RangeError(`${subject} must be more than 0; leave it out for no timeout`);
  return value === undefined ? Infinity : checkDelay(subject, value);
}

/** The share of a branch: a finite number above 0. */
export function checkShare(subject: string, value: unknown): number {
  if (typeof value === "number" && value > 0 && value < Infinity) return value;
  throw numberError(subject, "a finite number above 0", value);
}

/** A priority: any finite number, or 0 if it is left out. */
export function checkPriority(subject: string, value: unknown): number {
  if (value === undefined) return 0;
  if (Number.isFinite(value)) return value as number;
  throw numberError(subject, "a finite number", value);
}

/** Refuses anything but a function. */
export function checkFunction(subject: string, value: unknown): void {
  if (typeof value !== "function") throw new TypeError(`${subject} must be a function, got ${show(value)}`);
}

/** Refuses anything but an `AbortSignal` or nothing. */
export function checkSignal(subject: string, value: unknown): void {
  if (value === undefined || isSignal(value)) return;
  throw new TypeError(`${subject} must be an AbortSignal, got ${show(value)}`);
}

/** A name that is required. */
export function checkName(subject: string, value: unknown): string {
  if (typeof value === "string" && value !== "") return value;
  throw new TypeError(`${subject} must be a string that is not empty, got ${show(value)}`);
}
