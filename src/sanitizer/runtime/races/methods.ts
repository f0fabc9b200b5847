// Which elements a method of a view reads and writes. One that may stop early, such as `indexOf`, is left out, since
// it must not be blamed for an element that it never reached.
import { isBuffer, NodeBuffer } from "../../../platform/bytes.ts";
import { isTypedArray, isUint8Array } from "../../../platform/kinds.ts";

/** Is told of each run of elements. They may be none. */
export type Touch = (view: ArrayBufferView, start: number, end: number, isWrite: boolean) => void;

type Method = (touch: Touch, view: ArrayBufferView, a: unknown, b: unknown, c: unknown, d: unknown) => void;

/** How many elements a view has. */
export function lengthOf(view: ArrayBufferView): number {
  return (view as Uint8Array).length ?? view.byteLength;
}

/** An argument as a whole number. Any other is `NaN`, which selects nothing: converting it could call the user's code. */
function numberOr(fallback: number, value: unknown): number {
  if (value === undefined) return fallback;
  return typeof value === "number" ? Math.trunc(value) || 0 : Number.NaN;
}

/** An index that may count from the end, as `slice` takes it. */
function relative(view: ArrayBufferView, value: unknown, fallback: number): number {
  const index = numberOr(fallback, value);
  return index < 0 ? Math.max(0, lengthOf(view) + index) : Math.min(index, lengthOf(view));
}

/** A range that the method refuses, unless all of it lies in the view. */
function exactly(
  touch: Touch,
  view: ArrayBufferView,
  offset: unknown,
  count: number,
  isWrite: boolean,
): void {
  const start = numberOr(0, offset);
  if (start >= 0 && start + count <= lengthOf(view)) touch(view, start, start + count, isWrite);
}

function between(touch: Touch, view: ArrayBufferView, start: unknown, end: unknown, isWrite: boolean): void {
  touch(view, relative(view, start, 0), relative(view, end, Infinity), isWrite);
}

function copy(
  touch: Touch,
  from: ArrayBufferView,
  start: unknown,
  end: unknown,
  to: ArrayBufferView,
  at: unknown,
): void {
  const [source, target] = [relative(from, start, 0), relative(to, at, 0)];
  const count = Math.min(relative(from, end, Infinity) - source, lengthOf(to) - target);
  touch(from, source, source + count, false);
  touch(to, target, target + count, true);
}

function all(names: string, method: Method): [string, Method][] {
  return names.split(" ").map((name) => [name, method]);
}

/** `getInt16`, `writeUInt32LE`, `readIntBE` and the like. The last has its size as an argument. */
const NUMBER_METHOD = /^(get|set|read|write)(?:Big)?(?:U?[Ii]nt|(Float)|(Double))(\d*)(?:[LB]E)?$/;

function numberMethods(): [string, Method][] {
  const names = [DataView.prototype, NodeBuffer?.prototype ?? {}].flatMap(Object.getOwnPropertyNames);
  return names.flatMap((name): [string, Method][] => {
    const [, verb, float, double, bits] = NUMBER_METHOD.exec(name) ?? [];
    if (verb === undefined) return [];
    const bytes = Number(bits) / 8 || (float && 4) || (double && 8);
    const method: Method =
      verb === "write"
        ? (touch, view, _value, offset, size) =>
            exactly(touch, view, offset, bytes || numberOr(0, size), true)
        : (touch, view, offset, size) =>
            exactly(touch, view, offset, bytes || numberOr(0, size), verb === "set");
    return [[name, method]];
  });
}

const writeText: Method = (touch, view, text, ...rest) => {
  if (typeof text !== "string") return;
  const [offset, most] = rest.filter((value) => typeof value !== "string");
  const encoding = rest.find((value) => typeof value === "string") as BufferEncoding | undefined;
  const room = Math.min(lengthOf(view) - numberOr(0, offset), numberOr(Infinity, most));
  // The length of Base64 is only an estimate. And a character that does not fit is left out whole.
  if (encoding?.toLowerCase().startsWith("base64")) return;
  const bytes = Buffer.byteLength(text, encoding);
  exactly(touch, view, offset, bytes > room && bytes > text.length ? room - 3 : Math.min(bytes, room), true);
};

function methods(): ReadonlyMap<unknown, Method> {
  return new Map<string, Method>([
    ...numberMethods(),
    ...all("sort reverse swap16 swap32 swap64", (touch, view) => touch(view, 0, lengthOf(view), true)),
    ...all("join with toSorted toReversed toJSON toLocaleString toHex toBase64", (touch, view) =>
      touch(view, 0, lengthOf(view), false),
    ),
    ["fill", (touch, view, _value, start, end) => between(touch, view, start, end, true)],
    ["copyWithin", (touch, view, at, start, end) => copy(touch, view, start, end, view, at)],
    ["copy", (touch, view, to, at, start, end) => isUint8Array(to) && copy(touch, view, start, end, to, at)],
    // A Buffer's is a view, and not a copy.
    ["slice", (touch, view, start, end) => isBuffer(view) || between(touch, view, start, end, false)],
    [
      "at",
      (touch, view, index) => {
        const at = numberOr(0, index);
        exactly(touch, view, at < 0 ? lengthOf(view) + at : at, 1, false);
      },
    ],
    [
      "set",
      (touch, view, source, offset) => {
        if (isTypedArray(source)) between(touch, source as Uint8Array, 0, undefined, false);
        else if (!Array.isArray(source)) return;
        exactly(touch, view, offset, (source as unknown[]).length, true);
      },
    ],
    [
      "toString",
      (touch, view, _encoding, start, end) =>
        isBuffer(view) &&
        between(touch, view, Math.max(0, numberOr(0, start)), Math.max(0, numberOr(Infinity, end)), false),
    ],
    ["write", writeText],
  ]);
}

/** By name. It is given the first four arguments of the call. */
export const METHODS: ReadonlyMap<unknown, Method> = /* @__PURE__ */ methods();
