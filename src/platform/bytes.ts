import { optionalBuiltin, util } from "./node.ts";

function findBuffer(): typeof Buffer | undefined {
  return globalThis.Buffer ?? optionalBuiltin("buffer")?.Buffer;
}

/** `Buffer`, if there is one. Reading the global runs a getter, which the hot path cannot afford. */
export const NodeBuffer: typeof Buffer | undefined = /* @__PURE__ */ findBuffer();

/** Whether `value` is a `Buffer`. */
export function isBuffer(value: unknown): value is Buffer {
  return NodeBuffer?.isBuffer(value) === true;
}

/** The bytes of any view, not copied. */
export function bytesOf(view: ArrayBufferView): Uint8Array {
  return new Uint8Array(view.buffer, view.byteOffset, view.byteLength);
}

/** How many bytes `text` takes as UTF-8. */
export function utf8Length(text: string): number {
  return NodeBuffer === undefined ? new TextEncoder().encode(text).length : NodeBuffer.byteLength(text);
}

function findEncoder(): { encodeInto(text: string, target: Uint8Array): { written: number } } | undefined {
  return util && new util.TextEncoder();
}

const NODE_ENCODER = /* @__PURE__ */ findEncoder();

/** Writes `text` as UTF-8 to the start of `target`, which has room for it. Returns the number of bytes. */
export function writeUtf8(text: string, target: Uint8Array): number {
  if (NODE_ENCODER !== undefined) return NODE_ENCODER.encodeInto(text, target).written;
  // A browser's `encodeInto` refuses shared memory.
  const bytes = new TextEncoder().encode(text);
  target.set(bytes);
  return bytes.length;
}

/** Whether two runs of bytes of the same length are equal. */
export function isSameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return NodeBuffer === undefined
    ? a.every((byte, index) => byte === b[index])
    : NodeBuffer.compare(a, b) === 0;
}
