import { isError } from "../platform/kinds.ts";
import { util } from "../platform/node.ts";

/** The start of a text that may be long. */
export function cut(text: string, length: number): string {
  return text.length > length ? `${text.slice(0, length)}…` : text;
}

/** A short, one-line picture of a value, for an error message. */
export function show(value: unknown): string {
  if (typeof value === "string") return JSON.stringify(cut(value, 80));
  const limits = { depth: 0, maxArrayLength: 4, breakLength: Infinity };
  const inspected = util?.inspect(value, limits);
  return cut(inspected ?? (Object(value) === value ? {}.toString.call(value) : String(value)), 200);
}

/** What was thrown, as one phrase. */
export function messageOf(error: unknown): string {
  return isError(error) ? error.message : show(error);
}

/** `1 block`, `2 blocks`, `1,000 blocks`. */
export function plural(count: number, noun: string): string {
  return `${count.toLocaleString("en-US")} ${noun}${count === 1 ? "" : "s"}`;
}

/** `a HashMap`, `an ArrayList`, `a Uint8Array`. */
export function withArticle(name: string): string {
  return `${/^[AEIO]/.test(name) ? "an" : "a"} ${name}`;
}

/** A line of a report for each of the first items, and then a count of the others. */
export function firstLines<T>(items: readonly T[], describe: (item: T) => string, most = 10): string[] {
  const lines = items.slice(0, most).map((item) => describe(item));
  return items.length > most
    ? [...lines, `and ${(items.length - most).toLocaleString("en-US")} more`]
    : lines;
}

/** A label as it stands in the middle of a sentence. */
export function inSentence(label: string): string {
  return label.charAt(0).toLowerCase() + label.slice(1);
}

/** How messages refer to a resource: `Budget "request"`, or `The budget` when it has no name. */
export function labelOf(kind: string, name: string | undefined): string {
  return name === undefined ? `The ${kind.toLowerCase()}` : `${kind} ${show(name)}`;
}
