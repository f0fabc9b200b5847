// Values as JSON. `v8.serialize` would be shorter to write, but its format belongs to the engine, and an older Node
// may refuse what a newer one wrote. This is a stored format, in which every array starts with a tag:
//
//   null, a boolean, a string, a finite number   itself
//   a plain object                               an object of encoded values
//   undefined; a bigint                          ["undefined"]; ["bigint", "12"]
//   -0, NaN, Infinity, -Infinity                 ["number", "NaN"]
//   an array; a set; a map                       ["Array", …items]; ["Set", …items]; ["Map", key, value, …]
//   an array with holes or other keys            ["SparseArray", length, { …properties }]
//   an ArrayBuffer                               ["ArrayBuffer", base64]
//   a typed array, Buffer or DataView            [its class, its encoded buffer]
//   a date; a regular expression; a boxed value  ["Date", ms]; ["RegExp", source, flags]; ["Boxed", value]
//   an error within a value                      ["Error", name, { stack, message, cause }]
//   a DOMException                               ["DOMException", name, message]
//   an object that occurred earlier              ["ref", n], where objects count from 0 in the order that they begin
//
// What a task throws is first converted. An error becomes { className, properties: [[key, thrown, enumerable], …] },
// an array that contains errors becomes { list }, and anything else becomes { value }.
import { types } from "node:util";
import { BudgetExceededError } from "../../common/errors.ts";
import { formatBytes } from "../../common/size.ts";
import { cloneValue } from "../../internal/serialize/clone.ts";

/** What `JSON.parse` returns. */
export type Json = null | boolean | number | string | Json[] | { [key: string]: Json };

/** A value in the form that is stored. */
export interface Encoded {
  readonly json: Json;
  readonly text: string;
  /** The size of `text` in UTF-8. */
  readonly bytes: number;
}

/** What a value is called in a refusal, and how large it may be. */
export interface PayloadLimit {
  readonly what: string;
  readonly maxBytes: number;
  readonly budget?: string | undefined;
}

/** The error for a value that another thread could be given, but not another machine. */
export function cannotCross(what: string): DOMException {
  return new DOMException(`${what} cannot cross to another machine`, "DataCloneError");
}

function tooLarge({ what, maxBytes, budget }: PayloadLimit, bytes: number): BudgetExceededError {
  const message =
    `${what} takes at least ${formatBytes(bytes)} in Redis, past the maxPayloadBytes of ` +
    `${formatBytes(maxBytes)}. Raise that, or store the data elsewhere and send its address`;
  return new BudgetExceededError(message, { budget, limit: maxBytes, used: 0, requested: bytes });
}

/** One walk over a structured clone, which has no getters, functions or classes of the user's. */
class Encoder {
  readonly #limit: PayloadLimit;
  /** Numbers each object in the order that it is met. */
  readonly #seen = new Map<object, number>();
  #bytes = 0;

  constructor(limit: PayloadLimit) {
    this.#limit = limit;
  }

  encode(value: unknown): Json {
    switch (typeof value) {
      case "undefined":
        return ["undefined"];
      case "bigint":
        return ["bigint", String(value)];
      case "number":
        if (Object.is(value, -0)) return ["number", "-0"];
        return Number.isFinite(value) ? value : ["number", String(value)];
      case "string":
        this.#count(value.length);
        return value;
      case "object":
        return value === null ? null : this.#object(value);
      default:
        return value as boolean;
    }
  }

  /** Stops at the limit, before the text of a huge value is built. */
  #count(bytes: number): void {
    this.#bytes += bytes;
    if (this.#bytes > this.#limit.maxBytes) throw tooLarge(this.#limit, this.#bytes);
  }

  #properties(source: object, keys = Object.keys(source)): Json {
    // Without a prototype, `__proto__` is a key like any other.
    const json: Record<string, Json> = Object.create(null);
    for (const key of keys) json[key] = this.encode(Reflect.get(source, key));
    return json;
  }

  #list(tag: string, items: Iterable<unknown>): Json {
    const json: Json[] = [tag];
    for (const item of items) json.push(this.encode(item));
    return json;
  }

  #object(value: object): Json {
    const known = this.#seen.get(value);
    if (known !== undefined) return ["ref", known];
    this.#seen.set(value, this.#seen.size);
    if (Array.isArray(value)) {
      // Indexes come first, so the last key tells whether another key makes up for a hole.
      const keys = Object.keys(value);
      const isPlain = keys.length === value.length && (keys.at(-1) ?? "-1") === String(value.length - 1);
      return isPlain
        ? this.#list("Array", value)
        : ["SparseArray", value.length, this.#properties(value, keys)];
    }
    // By depth, since a test runner may give this module another `Object` than the clone has.
    if (Object.getPrototypeOf(Object.getPrototypeOf(value) ?? {}) === null) return this.#properties(value);
    return this.#builtIn(value);
  }

  #builtIn(value: object): Json {
    if (types.isSharedArrayBuffer(value)) throw cannotCross("Shared memory");
    if (types.isArrayBuffer(value)) {
      this.#count(Math.ceil(value.byteLength / 3) * 4);
      return ["ArrayBuffer", Buffer.from(value).toString("base64")];
    }
    if (ArrayBuffer.isView(value)) {
      const tag = Buffer.isBuffer(value) ? "Buffer" : (value as Uint8Array)[Symbol.toStringTag];
      return [tag, this.encode(value.buffer)];
    }
    if (types.isMap(value)) return this.#list("Map", [...value].flat());
    if (types.isSet(value)) return this.#list("Set", value);
    if (types.isDate(value)) return ["Date", this.encode(value.getTime())];
    if (types.isRegExp(value)) return ["RegExp", value.source, value.flags];
    if (types.isBoxedPrimitive(value)) return ["Boxed", this.encode(value.valueOf())];
    // By its tag, since a DOM for tests replaces the global class.
    if (Reflect.get(value, Symbol.toStringTag) === "DOMException") {
      return ["DOMException", (value as Error).name, (value as Error).message];
    }
    if (types.isNativeError(value)) {
      const keys = ["stack", "message", "cause"].filter((key) => Object.hasOwn(value, key));
      return ["Error", value.name, this.#properties(value, keys)];
    }
    throw cannotCross(`A ${value.constructor.name}`);
  }
}

/**
 * Encodes what a structured clone of `value` holds, with each block as its own bytes.
 *
 * @throws {DOMException} A `DataCloneError`, when it cannot be cloned or is tied to this process.
 * @throws {BudgetExceededError} When the text is past the limit.
 */
export function encodeValue(value: unknown, limit: PayloadLimit): Encoded {
  // Cloning first leaves it to Node what crosses and as what, exactly as between threads.
  const json = new Encoder(limit).encode(cloneValue(value));
  const text = JSON.stringify(json);
  const bytes = Buffer.byteLength(text);
  if (bytes > limit.maxBytes) throw tooLarge(limit, bytes);
  return { json, text, bytes };
}
