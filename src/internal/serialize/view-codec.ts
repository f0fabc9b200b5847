// A typed array among plain data: its kind, then its bytes, or its place in a shared buffer.
import { isBuffer } from "../../platform/bytes.ts";
import { typedArrayName } from "../../platform/kinds.ts";

/** What a write returns for a value that has to cross in another way. */
export const NO_FIT = -1;

/** The shared buffers that the reader has been sent, so that a number can stand for each. */
export interface SharedBuffers {
  /** `undefined` if the buffer has to cross in another way. */
  idOf(buffer: SharedArrayBuffer): number | undefined;
  bufferOf(id: number): SharedArrayBuffer;
}

/** For a reader that is sent none. */
export const NO_SHARED_BUFFERS: SharedBuffers = {
  idOf: () => undefined,
  bufferOf: () => new SharedArrayBuffer(0),
};

const KINDS = [
  "Buffer",
  "Uint8Array",
  "Int32Array",
  "Float64Array",
  "Float32Array",
  "Uint32Array",
  "Uint16Array",
  "Int16Array",
  "Int8Array",
  "Uint8ClampedArray",
  "BigInt64Array",
  "BigUint64Array",
] as const;

/** After the kind: an id, or this for bytes that follow. */
const INLINE = 0xff;
const SHARED_BYTES = 18;
const INLINE_HEAD_BYTES = 4;

function viewOf(
  kind: number,
  buffer: ArrayBufferLike,
  byteOffset: number,
  byteLength: number,
): ArrayBufferView {
  if (kind === 1) return new Uint8Array(buffer, byteOffset, byteLength);
  if (kind === 0) return Buffer.from(buffer, byteOffset, byteLength);
  const type = globalThis[KINDS[kind] as "Int32Array"];
  return new type(buffer, byteOffset, byteLength / type.BYTES_PER_ELEMENT);
}

/** Shared memory is copied by the word only if both sides are aligned. */
function align(at: number): number {
  return (at + 7) & ~7;
}

/** Writes and reads typed arrays in one buffer. */
export class ViewCodec {
  /** Where the last `read` ended. */
  end = 0;
  readonly #bytes: Uint8Array;
  readonly #view: DataView;
  readonly #shared: SharedBuffers;

  constructor(memory: ArrayBufferLike, byteOffset: number, shared: SharedBuffers) {
    this.#bytes = new Uint8Array(memory, byteOffset);
    this.#view = new DataView(memory, byteOffset);
    this.#shared = shared;
  }

  /** Returns where it ends, or `NO_FIT`. `seen` has the objects that the walk has met. */
  write(view: ArrayBufferView, at: number, end: number, seen: object[]): number {
    const kind = isBuffer(view) ? 0 : KINDS.indexOf(typedArrayName(view) as "Uint8Array");
    const { buffer, byteOffset, byteLength } = view;
    const { resizable, growable } = buffer as { resizable?: boolean; growable?: boolean };
    // An empty view may be a detached one, which a clone refuses.
    if (kind < 0 || byteLength === 0 || resizable || growable || at + SHARED_BYTES > end) return NO_FIT;
    this.#bytes[at] = kind;
    if (buffer[Symbol.toStringTag] === "SharedArrayBuffer") {
      const id = this.#shared.idOf(buffer as SharedArrayBuffer);
      if (id === undefined) return NO_FIT;
      this.#bytes[at + 1] = id;
      this.#view.setFloat64(at + 2, byteOffset, true);
      this.#view.setFloat64(at + 10, byteLength, true);
      return at + SHARED_BYTES;
    }
    const start = align(at + INLINE_HEAD_BYTES);
    // Two views of the whole of one buffer still share it after a clone.
    if (start + byteLength > end || seen.includes(buffer)) return NO_FIT;
    if (byteLength === buffer.byteLength) seen.push(buffer);
    this.#bytes[at + 1] = INLINE;
    this.#view.setUint16(at + 2, byteLength, true);
    this.#bytes.set(kind < 2 ? (view as Uint8Array) : new Uint8Array(buffer, byteOffset, byteLength), start);
    return start + byteLength;
  }

  /** Reads the view that was written from `at`. */
  read(at: number): ArrayBufferView {
    const kind = this.#bytes[at] as number;
    const id = this.#bytes[at + 1] as number;
    if (id !== INLINE) {
      this.end = at + SHARED_BYTES;
      const byteOffset = this.#view.getFloat64(at + 2, true);
      return viewOf(kind, this.#shared.bufferOf(id), byteOffset, this.#view.getFloat64(at + 10, true));
    }
    const start = align(at + INLINE_HEAD_BYTES);
    this.end = start + this.#view.getUint16(at + 2, true);
    const copy = this.#bytes.slice(start, this.end);
    return kind === 1 ? copy : viewOf(kind, copy.buffer, 0, copy.length);
  }
}
