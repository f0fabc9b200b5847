import { resolve } from "node:path";
import { parseBytes } from "allokit";

/** Reads a flag's value as a whole number within bounds. */
export function wholeNumber(flag: string, text: string, min: number, max: number): number {
  const number = /^-?\d+$/.test(text) ? Number(text) : Number.NaN;
  if (number >= min && number <= max) return number;
  throw new RangeError(`${flag} must be a whole number from ${min} to ${max}, got ${JSON.stringify(text)}`);
}

/** Reads a flag's value as a number of bytes. */
export function size(flag: string, text: string): number {
  try {
    return parseBytes(text);
  } catch (cause) {
    throw new RangeError(`${flag}: ${(cause as Error).message}`, { cause });
  }
}

/** Resolves a path that the user typed. npm runs its scripts in the package's folder, and says where the user was. */
export function userPath(path: string): string {
  return resolve((process.env.npm_lifecycle_event === "start" && process.env.INIT_CWD) || ".", path);
}
