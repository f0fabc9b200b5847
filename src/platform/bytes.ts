import { optionalBuiltin } from "./node.ts";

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

/** Writes `text` as UTF-8 to `target` from `start` on, where it has room. Returns the number of bytes. */
export function writeUtf8(text: string, target: Uint8Array, start = 0): number {
  if (NodeBuffer !== undefined) {
    // Not `encodeInto`, which in Node 26 stops short when the text fits exactly. No unit takes more than 3 bytes.
    const room = Math.min(target.length - start, text.length * 3);
    return NodeBuffer.from(target.buffer, target.byteOffset + start, room).write(text);
  }
  // A browser's `encodeInto` refuses shared memory.
  const bytes = new TextEncoder().encode(text);
  target.set(bytes, start);
  return bytes.length;
}

/** Whether two runs of bytes of the same length are equal. */
export function isSameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return NodeBuffer === undefined
    ? a.every((byte, index) => byte === b[index])
    : NodeBuffer.compare(a, b) === 0;
}
