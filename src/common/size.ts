import { show } from "./text.ts";

/** A number of bytes, or a string such as `"64 KiB"`, `"1.5mb"` or `"4096"`. */
export type Size = number | string;

const BINARY_UNITS = ["B", "KiB", "MiB", "GiB", "TiB"] as const;

function adviceFor(text: string): string {
  const [, amount, letter] = /^([\d.]{1,20})\s*([kmgt])i?$/i.exec(text) ?? [];
  if (letter === undefined) return 'write a number and a unit, with a point for decimals, as in "1.5 MB"';
  const upper = letter.toUpperCase();
  return `write "${amount} ${upper}iB" (powers of 1024) or "${amount} ${upper === "K" ? "k" : upper}B" (of 1000)`;
}

function parseText(text: string, subject: string): number {
  const match = /^(?=\.?\d)(\d*)(?:\.(\d+))?\s*(?:([kmgt])(i?)b|b|bytes?)?$/.exec(text.trim().toLowerCase());
  if (match === null) throw new RangeError(`${subject} is ${show(text)}: ${adviceFor(text.trim())}`);
  const [, whole = "", fraction = "", prefix = " ", binary] = match;
  const scale = (binary ? 1024n : 1000n) ** BigInt(" kmgt".indexOf(prefix));
  if (scale === 1n && fraction !== "") {
    throw new RangeError(`${subject} is ${show(text)}: bytes have no fraction; add a unit`);
  }
  // In integers, because 4.35 * 100 is not 435 in floating point.
  return Number((BigInt(whole + fraction) * scale) / 10n ** BigInt(fraction.length));
}

/** `parseBytes`, with errors that name `subject`. */
export function parseSize(size: unknown, subject: string): number {
  if (typeof size !== "number" && typeof size !== "string") {
    throw new TypeError(
      `${subject} must be a number of bytes or a string, as in "1.5 MB", got ${show(size)}`,
    );
  }
  const bytes = typeof size === "string" ? parseText(size, subject) : size;
  if (Number.isSafeInteger(bytes) && bytes >= 0) return bytes;
  throw new RangeError(`${subject} must be a whole number of bytes from 0 to 2^53 - 1, got ${show(size)}`);
}

/**
 * Converts a size, such as `"64 KiB"`, to a number of bytes.
 *
 * kB, MB, GB and TB are powers of 1000. KiB, MiB, GiB and TiB are powers of 1024. Letter case does not
 * matter. A fraction of a byte is dropped.
 *
 * @example parseBytes("1.5 KiB"); // 1536
 * @throws {RangeError} When the size is negative or ambiguous (`"64k"`, `"1,5 MB"`).
 */
export function parseBytes(size: Size): number {
  return parseSize(size, "The size");
}

/**
 * Formats a number of bytes in binary units, with at most one decimal.
 *
 * @example formatBytes(4200); // "4.1 KiB"
 * @throws {RangeError} When `bytes` is not a finite number.
 */
export function formatBytes(bytes: number): string {
  if (!Number.isFinite(bytes)) throw new RangeError(`bytes must be a finite number, got ${show(bytes)}`);
  let unit = 0;
  const rounded = (): number => Math.round((bytes / 1024 ** unit) * 10) / 10;
  while (Math.abs(rounded()) >= 1024 && unit < BINARY_UNITS.length - 1) unit++;
  return `${rounded()} ${BINARY_UNITS[unit]}`;
}
