// A range of bytes is given as `(bytes, start, end)`. It counts only if both ends are numbers, since `forEach` and
// `map` pass an index and an array in those places.
import { checkIntact } from "../allocator/blocks/block.ts";
import { plural, show } from "../common/text.ts";

/** Up to this many bytes, a loop copies faster than `set`, which needs a view. */
const SHORT_COPY = 48;

/** Whether these two arguments are meant as a range. */
export function isRange(start: unknown, end: unknown): boolean {
  return typeof end === "number" && typeof start === "number";
}

/** Refuses a range that does not lie within `bytes`, and bytes that were emptied. */
export function checkRange(bytes: Uint8Array, start: number, end: number): void {
  if (Number.isInteger(start) && Number.isInteger(end) && start >= 0 && start <= end && end <= bytes.length) {
    if (end === 0) checkIntact(bytes);
    return;
  }
  checkIntact(bytes);
  throw new RangeError(
    `start ${show(start)} and end ${show(end)} are not a range in ${plural(bytes.length, "byte")}`,
  );
}

/** The error of a method that takes no range, and would otherwise misread one. */
export function rangeRefused(method: string, advice: string): TypeError {
  return new TypeError(`${method} takes no start and end. ${advice}`);
}

/** Copies a checked range to `at` in `target`. */
export function copyBytes(
  source: Uint8Array,
  start: number,
  end: number,
  target: Uint8Array,
  at: number,
): void {
  if (end - start > SHORT_COPY)
    target.set(end - start === source.length ? source : source.subarray(start, end), at);
  else for (let from = start, to = at; from < end; from++, to++) target[to] = source[from] as number;
}
