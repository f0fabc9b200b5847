// Turns values into bytes for another process. A value that cannot leave its process gets an error that says so.

import type { Parcel } from "../../internal/serialize/clone.ts";
import { encodeThrow } from "../../internal/serialize/error-codec.ts";
import { PlainCodec } from "../../internal/serialize/plain-codec.ts";
import { packBulk, unpackBulk } from "../../internal/serialize/table.ts";
import { NO_FIT, NO_SHARED_BUFFERS } from "../../internal/serialize/view-codec.ts";
import { isProxy, types } from "../../platform/kinds.ts";
import { builtin } from "../../platform/node.ts";
import { newSerializer } from "../../platform/node-private.ts";
import { deepClone } from "../../platform/structured-clone.ts";
import type { Transferable } from "../../pool/pool.ts";

const PLAIN_BYTES = 4160;

/** The first byte of V8's format, which is no tag of the plain one. */
const SERIALIZED = 0xff;

function refusal(what: string, advice = "Use a workerPool, or send its contents"): DOMException {
  return new DOMException(`${what} cannot cross to another process. ${advice}`, "DataCloneError");
}

function nameOf(value: object): string {
  return `A ${value.constructor?.name || Reflect.get(value, Symbol.toStringTag) || "handle"}`;
}

/** Whether it is a native object of Node's, such as a port. V8 may silently serialize one as `{}`. */
function isHandle(value: object): boolean {
  const { isDate, isRegExp } = builtin("util").types;
  const { isMap, isSet, isNativeError, isBoxedPrimitive, isArrayBuffer } = types;
  if (
    [isMap, isSet, isDate, isRegExp, isNativeError, isBoxedPrimitive, isArrayBuffer].some((is) => is(value))
  )
    return false;
  // An instance of a user's class has fields and no tag, so it needs no trial clone.
  if (!(Symbol.toStringTag in value) && Object.keys(value).length > 0) return false;
  try {
    return deepClone(value).constructor.name !== "Object";
  } catch {
    return true;
  }
}

function inspect(value: object): void {
  // V8 refuses it, and looking at it would run its traps.
  if (isProxy(value)) return;
  if (types.isSharedArrayBuffer(ArrayBuffer.isView(value) ? value.buffer : value))
    throw refusal("Shared memory", "Use a workerPool, or a block that is not shared");
  if (Array.isArray(value) || ArrayBuffer.isView(value)) return;
  if (Object.getPrototypeOf(value) !== Object.prototype && isHandle(value)) throw refusal(nameOf(value));
}

function serialize(value: unknown): Uint8Array {
  const serializer = newSerializer((handle) => {
    throw refusal(nameOf(handle));
  });
  serializer.writeHeader();
  serializer.writeValue(packBulk(value, inspect));
  return serializer.releaseBuffer();
}

/** Encodes and decodes the values of one pool, or of one child. */
export class ValueCodec {
  readonly #bytes = new Uint8Array(PLAIN_BYTES);
  readonly #plain = new PlainCodec(this.#bytes.buffer, 0, NO_SHARED_BUFFERS);

  /** As `borrow`, but the bytes are the caller's to keep. */
  encode(value: unknown): Uint8Array {
    const bytes = this.borrow(value);
    return this.isKept(bytes) ? bytes : bytes.slice();
  }

  /**
   * The bytes of `value`, which may last only until the next call. What is in `transfer` is copied, and
   * then taken from its owner as on a thread.
   *
   * @throws {DOMException} A `DataCloneError`.
   */
  borrow(value: unknown, transfer?: readonly Transferable[]): Uint8Array {
    for (const item of transfer ?? []) inspect(Object(item));
    const end = this.#plain.write(value, 0, PLAIN_BYTES);
    const bytes = end === NO_FIT ? serialize(value) : this.#bytes.subarray(0, end);
    if (transfer !== undefined) deepClone(undefined, transfer);
    return bytes;
  }

  /** As `borrow`, for what was thrown: a property that cannot cross stays behind. */
  borrowThrow(thrown: unknown): Uint8Array {
    return this.borrow(encodeThrow(thrown, serialize));
  }

  /** Whether `borrow` returned bytes that are the caller's to keep. */
  isKept(bytes: Uint8Array): boolean {
    return bytes[0] === SERIALIZED;
  }

  decode(bytes: Uint8Array): unknown {
    if (bytes[0] !== SERIALIZED) {
      this.#bytes.set(bytes);
      return this.#plain.read(0);
    }
    const deserializer = new (builtin("v8").Deserializer)(bytes);
    deserializer.readHeader();
    return unpackBulk(deserializer.readValue() as Parcel);
  }
}
