import { types } from "node:util";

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
}

const BYTES_PER_VALUE = 8;

function isOpaque(value: object): boolean {
  return types.isProxy(value) || types.isAnyArrayBuffer(value) || types.isBoxedPrimitive(value);
}

/** What a structured clone of `value` goes on to clone. */
function childrenOf(value: object): unknown[] {
  if (types.isMap(value)) return [...value.keys(), ...value.values()];
  if (types.isSet(value)) return [...value];
  return types.isNativeError(value) ? [value.cause] : Object.values(value);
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

/** One walk over a value, and the copy of just those parts that lead to a partial view. */
class Packer {
  readonly buffers: Uint8Array[] = [];
  bytes = 0;
  /** Every object seen, with the objects that hold it. */
  readonly #holders = new Map<object, object[]>();
  readonly #narrowed = new Map<object, object>();
  readonly #copies = new Map<object, object>();

  pack(value: unknown): unknown {
    this.#scan(value, undefined);
    // A set visits what is added while it is iterated, so this climbs to the root.
    const affected = new Set(this.#narrowed.keys());
    for (const item of affected) for (const holder of this.#holders.get(item) ?? []) affected.add(holder);
    return this.#rebuild(value, affected);
  }

  #scan(value: unknown, holder: object | undefined): void {
    this.bytes += typeof value === "string" ? value.length + BYTES_PER_VALUE : BYTES_PER_VALUE;
    if (typeof value !== "object" || value === null) return;
    const holders = this.#holders.get(value);
    if (holders !== undefined) {
      if (holder !== undefined) holders.push(holder);
      return;
    }
    this.#holders.set(value, holder === undefined ? [] : [holder]);
    if (ArrayBuffer.isView(value)) this.#scanView(value);
    else if (types.isArrayBuffer(value)) this.bytes += value.byteLength;
    else if (!isOpaque(value)) for (const child of childrenOf(value)) this.#scan(child, value);
  }

  #scanView(view: ArrayBufferView): void {
    const sent = isPartial(view) ? narrow(view) : view;
    if (sent !== view) this.#narrowed.set(view, sent);
    if (Buffer.isBuffer(view)) this.buffers.push(sent as Uint8Array);
    if (!types.isSharedArrayBuffer(view.buffer)) this.bytes += view.byteLength;
  }

  #rebuild(value: unknown, affected: ReadonlySet<object>): unknown {
    if (typeof value !== "object" || value === null) return value;
    if (!affected.has(value)) {
      // A getter may make a new view each time that it is read.
      if (!ArrayBuffer.isView(value) || this.#holders.has(value)) return value;
      this.#scanView(value);
      return this.#narrowed.get(value) ?? value;
    }
    return this.#narrowed.get(value) ?? this.#copies.get(value) ?? this.#copy(value, affected);
  }

  #copy(source: object, affected: ReadonlySet<object>): object {
    const rebuild = (child: unknown): unknown => this.#rebuild(child, affected);
    // Recorded before it is filled, since a child may lead back here.
    const begin = <T extends object>(copy: T): T => {
      this.#copies.set(source, copy);
      return copy;
    };
    if (types.isMap(source)) {
      const copy = begin(new Map());
      for (const [key, child] of source) copy.set(rebuild(key), rebuild(child));
      return copy;
    }
    if (types.isSet(source)) {
      const copy = begin(new Set());
      for (const child of source) copy.add(rebuild(child));
      return copy;
    }
    if (types.isNativeError(source)) {
      const { name, stack } = source;
      const copy = begin(new Error(source.message));
      return Object.assign(copy, { name, stack, cause: rebuild(source.cause) });
    }
    const copy = begin(Array.isArray(source) ? new Array(source.length) : Object.create(null));
    for (const [key, child] of Object.entries(source)) copy[key] = rebuild(child);
    return copy;
  }
}

/** Prepares `value` to cross: each block as its own bytes only, at any depth. `value` is not changed. */
export function pack(value: unknown): Parcel {
  const packer = new Packer();
  return { value: packer.pack(value), buffers: packer.buffers, bytes: packer.bytes };
}

/** The value within the clone of a parcel. */
export function unpack(parcel: Parcel): unknown {
  for (const view of parcel.buffers) Object.setPrototypeOf(view, Buffer.prototype);
  return parcel.value;
}
