import { types } from "node:util";
import { defineHidden } from "../../common/errors.ts";
import { show } from "../../common/text.ts";

const VIEW_TAG =
  /^(DataView|(Int|Uint)(8|16|32)Array|Uint8ClampedArray|Float(16|32|64)Array|Big(Int|Uint)64Array)$/;
const ERROR_CLASSES = [Error, EvalError, RangeError, ReferenceError, SyntaxError, TypeError, URIError];

function malformed(what: string, found: unknown): never {
  throw new TypeError(`expected ${what}, found ${show(found)}`);
}

function text(json: unknown): string {
  return typeof json === "string" ? json : malformed("a string", json);
}

function number(value: unknown): number {
  return typeof value === "number" ? value : malformed("a number", value);
}

function bytesOf(base64: string): ArrayBuffer {
  const buffer = new ArrayBuffer(Buffer.byteLength(base64, "base64"));
  // Node skips what is not base64, which leaves the buffer short.
  if (Buffer.from(buffer).write(base64, "base64") !== buffer.byteLength) malformed("base64", base64);
  return buffer;
}

function viewOf(tag: string, buffer: unknown): object {
  if (!types.isArrayBuffer(buffer)) return malformed("an ArrayBuffer", buffer);
  if (tag === "Buffer") return Buffer.from(buffer);
  const View = Reflect.get(globalThis, tag) as (new (buffer: ArrayBuffer) => object) | undefined;
  if (View === undefined) throw new TypeError(`Node ${process.version} has no ${tag}`);
  return new View(buffer);
}

function defineVisible(target: object, key: string, value: unknown): void {
  // Assigning to `__proto__` would set the prototype.
  if (key !== "__proto__") Reflect.set(target, key, value);
  else Object.defineProperty(target, key, { value, writable: true, configurable: true, enumerable: true });
}

class Decoder {
  /** The objects in the order that they were met. Each is entered before its parts, which may refer to it. */
  readonly #seen: (object | undefined)[] = [];

  decode(json: unknown): unknown {
    if (typeof json !== "object" || json === null) return json;
    if (!Array.isArray(json)) return this.#fill(this.#enter({}), json, defineVisible);
    const [tag, first] = json;
    if (tag === "undefined") return undefined;
    if (tag === "bigint") return BigInt(text(first));
    if (tag === "number") return /^(-0|NaN|-?Infinity)$/.test(first) ? Number(first) : malformed(tag, first);
    if (tag === "ref")
      return this.#seen[number(first)] ?? malformed("the number of an earlier object", first);
    return this.#container(json) ?? this.#leaf(json);
  }

  #enter<T extends object>(object: T): T {
    this.#seen.push(object);
    return object;
  }

  #fill(target: object, json: unknown, define: typeof defineHidden): object {
    if (typeof json !== "object" || json === null || Array.isArray(json)) return malformed("an object", json);
    for (const [key, child] of Object.entries(json)) define(target, key, this.decode(child));
    return target;
  }

  #container(json: unknown[]): object | undefined {
    const [tag, first, second] = json;
    switch (tag) {
      case "Array": {
        const array = this.#enter<unknown[]>([]);
        for (let index = 1; index < json.length; index++) array.push(this.decode(json[index]));
        return array;
      }
      case "SparseArray":
        return this.#fill(this.#enter(new Array(number(first))), second, defineVisible);
      case "Set": {
        const set = this.#enter(new Set());
        for (let index = 1; index < json.length; index++) set.add(this.decode(json[index]));
        return set;
      }
      case "Map": {
        if (json.length % 2 === 0) return malformed("a value for each key", json);
        const map = this.#enter(new Map());
        for (let at = 1; at < json.length; at += 2) map.set(this.decode(json[at]), this.decode(json[at + 1]));
        return map;
      }
      case "Error": {
        const ErrorClass = ERROR_CLASSES.find(({ name }) => name === first) ?? Error;
        return this.#fill(this.#enter(new ErrorClass()), second, defineHidden);
      }
      default:
        return undefined;
    }
  }

  #leaf(json: unknown[]): object {
    const index = this.#seen.push(undefined) - 1;
    const leaf = this.#build(json);
    this.#seen[index] = leaf;
    return leaf;
  }

  #build([tag, first, second]: unknown[]): object {
    switch (tag) {
      case "ArrayBuffer":
        return bytesOf(text(first));
      case "Date":
        return new Date(number(this.decode(first)));
      case "RegExp":
        return new RegExp(text(first), text(second));
      case "Boxed":
        return Object(this.decode(first) ?? malformed("a primitive", first));
      case "DOMException":
        return new DOMException(text(second), text(first));
      default:
        if (tag !== "Buffer" && !VIEW_TAG.test(text(tag))) return malformed("a known tag", tag);
        return viewOf(text(tag), this.decode(first));
    }
  }
}

/** Rebuilds what `encodeValue` was given. It throws if `json` is not in that form. */
export function decodeValue(json: unknown): unknown {
  return json === undefined ? malformed("a value", json) : new Decoder().decode(json);
}
