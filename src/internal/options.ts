import { isProxy } from "./platform/kinds.ts";
import { isSignal } from "./platform/signals.ts";
import { parseSize } from "./size.ts";
import { show } from "./text.ts";

/** The option that every wrapper takes. */
export interface NameOption {
  /** Shown in errors and reports, to tell this resource from others. */
  name?: string;
}

/** The longest delay that a Node timer takes; a longer one would fire at once. */
export const MAX_TIMER_MS: number = 0x7fff_ffff;

/** Whether an object without keys is not empty options: it is an allocator, a promise, a `Map` or the like. */
function isOtherThanOptions(value: object): boolean {
  return !isProxy(value) && ("alloc" in value || Symbol.toStringTag in value);
}

/** Refuses anything but an object with known keys, so a misspelt limit never means "no limit". */
export function checkOptions(where: string, options: unknown, known: readonly string[]): void {
  if (options === undefined) return;
  if (typeof options !== "object" || options === null || Array.isArray(options)) {
    throw new TypeError(`${where}: options must be an object, got ${show(options)}`);
  }
  if (isSignal(options)) throw new TypeError(`${where}: pass the signal as { signal }`);
  let isEmpty = true;
  for (const key in options) {
    isEmpty = false;
    if (!known.includes(key)) {
      throw new TypeError(`${where}: there is no option ${show(key)}; the options are ${known.join(", ")}`);
    }
  }
  if (isEmpty && isOtherThanOptions(options)) {
    throw new TypeError(`${where}: options must be an object of ${known.join(", ")}, got ${show(options)}`);
  }
}

/** Whether a caller such as `map`, `forEach` or a container added these arguments, rather than the user. */
function isFromCallback(extras: readonly unknown[]): boolean {
  // A container passes a proxy. A collection passes an index or a key, and then usually itself.
  if (isProxy(extras[0]) || typeof extras[1] === "number") return true;
  const last = extras.at(-1);
  return extras.length > 1 && typeof last === "object" && last !== null && Symbol.iterator in last;
}

/**
 * Refuses options, a parent or a size after a function's last parameter, since they would silently not apply.
 * Other extra arguments pass, because the function may be somebody's callback.
 */
export function checkNoOptions(where: string, extras: readonly unknown[], advice?: string): void {
  if (extras.length === 0 || isFromCallback(extras)) return;
  const [extra] = extras;
  const isObject = typeof extra === "object" && extra !== null;
  const [key] = isObject ? Object.keys(extra) : [];
  const isSize = typeof extra === "string" && /^[\d.]+\s*[kmgt]?i?b$/i.test(extra);
  if (key === undefined && !isSize && !(isObject && "alloc" in extra)) return;
  const fault =
    key === undefined
      ? `${show(extra)} is one argument too many`
      : `there is no option ${show(key)}, or any other`;
  throw new TypeError(`${where}: ${fault}${advice === undefined ? "" : `. ${advice}`}`);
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
