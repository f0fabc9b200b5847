// What kind of thing a value is, whichever realm made it.
import { util } from "./node.ts";

type Types = typeof import("node:util").types;

type Kinds = Pick<
  Types,
  | "isAnyArrayBuffer"
  | "isArrayBuffer"
  | "isBoxedPrimitive"
  | "isDataView"
  | "isMap"
  | "isNativeError"
  | "isPromise"
  | "isSet"
  | "isSharedArrayBuffer"
>;

/** The name of a typed array's built-in class, or `undefined` for any other value. */
export function typedArrayName(value: unknown): string | undefined {
  return Reflect.get(Int8Array.prototype, Symbol.toStringTag, value);
}

/** Whether `value` is a typed array. */
export function isTypedArray(value: unknown): value is NodeJS.TypedArray {
  return typedArrayName(value) !== undefined;
}

/** Whether `value` is a `Uint8Array` or a `Buffer`. */
export function isUint8Array(value: unknown): value is Uint8Array {
  return typedArrayName(value) === "Uint8Array";
}

function isOneOf(...types: unknown[]): (value: unknown) => boolean {
  // A page that is not isolated has no SharedArrayBuffer.
  const known = types.filter((type) => typeof type === "function");
  return (value) => known.some((type) => value instanceof type);
}

function findKinds(): Kinds {
  return (
    util?.types ??
    ({
      isAnyArrayBuffer: isOneOf(ArrayBuffer, globalThis.SharedArrayBuffer),
      isArrayBuffer: isOneOf(ArrayBuffer),
      isBoxedPrimitive: isOneOf(Boolean, Number, String, BigInt, Symbol),
      isDataView: isOneOf(DataView),
      isMap: isOneOf(Map),
      isNativeError: isOneOf(Error),
      isPromise: isOneOf(Promise),
      isSet: isOneOf(Set),
      isSharedArrayBuffer: isOneOf(globalThis.SharedArrayBuffer),
    } as Kinds)
  );
}

/** Node's exact checks. A browser has only `instanceof`. */
export const types: Kinds = /* @__PURE__ */ findKinds();

/** Whether `value` is an error. */
export function isError(value: unknown): value is Error {
  if (value instanceof Error || util?.types.isNativeError(value) === true) return true;
  // On Node 20, another realm's is neither.
  return Object.prototype.toString.call(value) === "[object DOMException]";
}

/** Whether `value` is a proxy. A browser cannot tell one from its target. */
export function isProxy(value: unknown): boolean {
  return util?.types.isProxy(value) === true;
}
