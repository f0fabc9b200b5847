import { isBuffer } from "../../platform/bytes.ts";
import { isProxy, types } from "../../platform/kinds.ts";
import { deepClone } from "../../platform/structured-clone.ts";
import { copyPlain, NOT_PLAIN } from "./plain.ts";

/**
 * A value made ready for a structured clone, which by itself would copy the whole buffer behind a view
 * and turn a `Buffer` into a `Uint8Array`.
 */
export interface Parcel {
  readonly value: unknown;
  /** The views within `value` that are `Buffer`s. A clone keeps identity, so this list finds them. */
  readonly buffers: readonly Uint8Array[];
  /** A rough size of the clone. */
  readonly bytes: number;
  /** The shared buffers within `value`, if there are any. */
  readonly shared?: readonly SharedArrayBuffer[];
  /** The size of those that cross for the first time. See shared-garbage.ts. */
  newSharedBytes?: number;
}

/** Is shown each object within a value, and may refuse it by throwing. */
export type Inspect = (value: object) => void;

const BYTES_PER_VALUE = 8;

/** The one kind of all boxed primitives. Other objects go by their tag. */
const BOXED = "boxed";

/** A rough size of the clone of `value`, without what it holds. */
export function shallowBytes(value: unknown): number {
  if (typeof value === "string") return value.length + BYTES_PER_VALUE;
  const isLong = typeof value === "bigint" && BigInt.asIntN(64, value) !== value;
  return isLong ? value.toString(16).length >> 1 : BYTES_PER_VALUE;
}

/** A rough size of an object's keys. */
export function keyBytes(keys: readonly string[]): number {
  let bytes = 0;
  for (const key of keys) bytes += key.length;
  return bytes;
}

/** A rough size of what the clone of an object holds beside its children. A blob is not copied, but is kept alive. */
function innerBytes(value: object, kind: string): number {
  try {
    if (kind === BOXED) return shallowBytes(value.valueOf());
    if (kind === "[object Blob]" || kind === "[object File]") return Number((value as Blob).size) || 0;
    if (kind === "[object RegExp]") return shallowBytes((value as RegExp).source);
    if (kind === "[object DOMException]" || types.isNativeError(value))
      return shallowBytes((value as Error).message) + shallowBytes((value as Error).stack);
  } catch {
    // A clone does not go through these properties, so it may work all the same.
  }
  return keyBytes(Object.keys(value));
}

function isOpaque(value: object): boolean {
  return isProxy(value) || types.isAnyArrayBuffer(value) || types.isBoxedPrimitive(value);
}

/** Reads the properties of an ordinary object or an array. */
type ValuesOf = (object: object) => unknown[];

/** What a structured clone of `value` goes on to clone. */
function childrenOf(value: object, valuesOf: ValuesOf = Object.values): unknown[] {
  if (types.isMap(value)) return [...value.keys(), ...value.values()];
  if (types.isSet(value)) return [...value];
  // A clone calls no getter for an error's cause.
  return types.isNativeError(value)
    ? [Object.getOwnPropertyDescriptor(value, "cause")?.value]
    : valuesOf(value);
}

/** Calls `visit` once for each object that a structured clone of `value` would reach, until it returns `false`. */
export function visitObjects(value: unknown, visit: (object: object) => boolean, valuesOf?: ValuesOf): void {
  if (typeof value !== "object" || value === null) return;
  // A set visits what is added while it is iterated.
  const objects = new Set([value]);
  for (const object of objects) {
    if (!visit(object)) return;
    if (ArrayBuffer.isView(object) || isOpaque(object)) continue;
    for (const child of childrenOf(object, valuesOf))
      if (typeof child === "object" && child !== null) objects.add(child);
  }
}

function isPartial(view: ArrayBufferView): boolean {
  return view.byteLength !== view.buffer.byteLength && !types.isSharedArrayBuffer(view.buffer);
}

/** The same kind of view, over a buffer that holds its own bytes only. */
function narrow(view: ArrayBufferView): ArrayBufferView {
  const bytes = view.buffer.slice(view.byteOffset, view.byteOffset + view.byteLength) as ArrayBuffer;
  if (types.isDataView(view)) return new DataView(bytes);
  // The tag names the built-in class even for a subclass, whose constructor may take other arguments.
  const tag = (view as Uint8Array)[Symbol.toStringTag];
  return new globalThis[tag](bytes);
}

/** An object as the walk found it. Its getters are not asked twice, since they may answer anew. */
interface Visit {
  readonly holders: object[];
  children: readonly unknown[];
}

/** One walk over a value, and the copy of just those parts that lead to a partial view or a `Buffer`. */
class Packer {
  readonly buffers: Uint8Array[] = [];
  shared: Set<SharedArrayBuffer> | undefined;
  bytes = 0;
  readonly #visits = new Map<object, Visit>();
  readonly #inspect: Inspect | undefined;
  /** What is sent for each such view, and then for each object that leads to one. */
  readonly #standIns = new Map<object, object>();

  constructor(inspect: Inspect | undefined) {
    this.#inspect = inspect;
  }

  pack(value: unknown): unknown {
    this.#scan(value, undefined);
    // A set visits what is added while it is iterated, so this climbs to the root.
    const affected = new Set(this.#standIns.keys());
    for (const item of affected)
      for (const holder of this.#visits.get(item)?.holders ?? []) affected.add(holder);
    return this.#rebuild(value, affected);
  }

  #scan(value: unknown, holder: object | undefined): void {
    this.bytes += shallowBytes(value);
    if (typeof value !== "object" || value === null) return;
    const known = this.#visits.get(value);
    const visit = known ?? { holders: [], children: [] };
    if (holder !== undefined) visit.holders.push(holder);
    if (known !== undefined) return;
    this.#visits.set(value, visit);
    this.#inspect?.(value);
    if (ArrayBuffer.isView(value)) this.#scanView(value);
    else if (types.isArrayBuffer(value)) this.bytes += value.byteLength;
    else if (types.isSharedArrayBuffer(value)) this.#addShared(value);
    else if (types.isBoxedPrimitive(value)) this.bytes += innerBytes(value, BOXED);
    else if (!isProxy(value)) visit.children = this.#scanObject(value);
    for (const child of visit.children) this.#scan(child, value);
  }

  #scanObject(value: object): unknown[] {
    if (Array.isArray(value)) return Object.values(value);
    const kind = Object.prototype.toString.call(value);
    const { buffer } = (kind === "[object WebAssembly.Memory]" ? value : {}) as { buffer?: unknown };
    if (types.isSharedArrayBuffer(buffer)) this.#addShared(buffer);
    else this.bytes += innerBytes(value, kind);
    return childrenOf(value);
  }

  #scanView(view: ArrayBufferView): void {
    const sent = isPartial(view) ? narrow(view) : view;
    if (sent !== view || isBuffer(view)) this.#standIns.set(view, sent);
    if (isBuffer(view)) this.buffers.push(sent as Uint8Array);
    if (types.isSharedArrayBuffer(view.buffer)) this.#addShared(view.buffer);
    else this.bytes += view.byteLength;
  }

  #addShared(buffer: SharedArrayBuffer): void {
    this.shared ??= new Set();
    this.shared.add(buffer);
  }

  #rebuild(value: unknown, affected: ReadonlySet<unknown>): unknown {
    if (!affected.has(value)) return value;
    return this.#standIns.get(value as object) ?? this.#copy(value as object, affected);
  }

  #copy(source: object, affected: ReadonlySet<unknown>): object {
    const { children } = this.#visits.get(source) as Visit;
    const child = (index: number): unknown => this.#rebuild(children[index], affected);
    // Recorded before it is filled, since a child may lead back here.
    const begin = <T extends object>(copy: T): T => {
      this.#standIns.set(source, copy);
      return copy;
    };
    if (types.isMap(source)) {
      const copy = begin(new Map());
      const size = children.length / 2;
      for (let index = 0; index < size; index++) copy.set(child(index), child(size + index));
      return copy;
    }
    if (types.isSet(source)) {
      const copy = begin(new Set());
      for (const index of children.keys()) copy.add(child(index));
      return copy;
    }
    if (types.isNativeError(source)) {
      const { name, stack } = source;
      return Object.assign(begin(new Error(source.message)), { name, stack, cause: child(0) });
    }
    const copy = begin(Array.isArray(source) ? new Array(source.length) : Object.create(null));
    for (const [index, key] of Object.keys(source).entries()) copy[key] = child(index);
    return copy;
  }
}

/** Prepares `value` to cross: each block as its own bytes only, at any depth. `value` is not changed. */
export function pack(value: unknown, inspect?: Inspect): Parcel {
  const packer = new Packer(inspect);
  const parcel = { value: packer.pack(value), buffers: packer.buffers, bytes: packer.bytes };
  return packer.shared === undefined ? parcel : { ...parcel, shared: [...packer.shared] };
}

/** The value within the clone of a parcel. */
export function unpack(parcel: Parcel): unknown {
  for (const view of parcel.buffers) Object.setPrototypeOf(view, Buffer.prototype);
  return parcel.value;
}

/** What another thread would receive for `value`, made on this one. */
export function cloneValue<T>(value: T, transfer?: readonly unknown[]): T {
  const copy = transfer === undefined ? copyPlain(value) : NOT_PLAIN;
  if (copy !== NOT_PLAIN) return copy as T;
  return unpack(deepClone(pack(value), transfer)) as T;
}
