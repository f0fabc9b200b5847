import { isError } from "../platform/kinds.ts";
import { optionalBuiltin } from "../platform/node.ts";

/** A short, one-line picture of a value, for an error message. */
export function show(value: unknown): string {
  if (typeof value === "string") return JSON.stringify(value.length > 80 ? `${value.slice(0, 80)}…` : value);
  const limits = { depth: 0, maxArrayLength: 4, maxStringLength: 40, breakLength: Infinity };
  const inspected = optionalBuiltin("util")?.inspect(value, limits);
  return inspected ?? (Object(value) === value ? Object.prototype.toString.call(value) : String(value));
}

/** What was thrown, as one phrase. */
export function messageOf(error: unknown): string {
  return isError(error) ? error.message : show(error);
}

/** `1 block`, `2 blocks`, `1,000 blocks`. */
export function plural(count: number, noun: string): string {
  return `${count.toLocaleString("en-US")} ${noun}${count === 1 ? "" : "s"}`;
}

/** How messages refer to a resource: `Budget "request"`, or `The budget` when it has no name. */
export function labelOf(kind: string, name: string | undefined): string {
  return name === undefined ? `The ${kind.toLowerCase()}` : `${kind} ${JSON.stringify(name)}`;
}
