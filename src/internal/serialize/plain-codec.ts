// Small plain data as bytes: a tag, then what the tag needs. Both sides are one
// release on one machine, so the format has no version.
import { isFresh, isPlainArray, plainKeys } from "./plain.ts";
import { NO_FIT, type SharedBuffers, ViewCodec } from "./view-codec.ts";

const Tag = {
  UNDEFINED: 0,
  NULL: 1,
  FALSE: 2,
  TRUE: 3,
  INT: 4,
  REAL: 5,
  LATIN1: 6,
  UTF16: 7,
  ARRAY: 8,
  OBJECT: 9,
  VIEW: 10,
} as const;

/** The most that a tag and its fixed part take. */
const MAX_HEAD_BYTES = 9;
const STRING_HEAD_BYTES = 3;

/** Past this, a message copies a string faster than a loop does. */
const MAX_STRING_LENGTH = 512;

/** Keys come again and again, and making a string costs more than comparing a short one. */
const CACHED_STRINGS = 64;
const MAX_CACHED_LENGTH = 24;

/** Writes and reads values in one buffer. */
export class PlainCodec {
  readonly #bytes: Buffer;
  readonly #view: DataView;
  readonly #views: ViewCodec | undefined;
  readonly #strings: string[] = new Array(CACHED_STRINGS).fill("");
  /** Where reading goes on. Writing passes its place along instead, since it runs the user's getters. */
  #at = 0;

  /** With `shared`, it takes typed arrays too. */
  constructor(memory: ArrayBufferLike, byteOffset: number, shared?: SharedBuffers) {
    this.#views = shared && new ViewCodec(memory, byteOffset, shared);
    this.#bytes = Buffer.from(memory, byteOffset);
    this.#view = new DataView(memory, byteOffset);
  }

  /** Writes `value` from `start`. It returns where it ends, or `NO_FIT` if it is not plain or too large. */
  write(value: unknown, start: number, end: number): number {
    return this.#write(value, start, end, []);
  }

  /** Reads the value that was written from `start`. */
  read(start: number): unknown {
    this.#at = start;
    return this.#read();
  }

  #write(value: unknown, at: number, end: number, seen: object[]): number {
    if (at === NO_FIT || at + MAX_HEAD_BYTES > end) return NO_FIT;
    if (typeof value === "string") return this.#writeString(value, at, end);
    if (typeof value === "number") return this.#writeNumber(value, at);
    if (typeof value === "boolean") return this.#writeByte(value ? Tag.TRUE : Tag.FALSE, at);
    if (value === undefined || value === null)
      return this.#writeByte(value === null ? Tag.NULL : Tag.UNDEFINED, at);
    if (typeof value !== "object" || !isFresh(value, seen)) return NO_FIT;
    if (ArrayBuffer.isView(value))
      return this.#views?.write(value, this.#writeByte(Tag.VIEW, at), end, seen) ?? NO_FIT;
    return Array.isArray(value)
      ? this.#writeArray(value, at, end, seen)
      : this.#writeObject(value, at, end, seen);
  }

  #writeByte(byte: number, at: number): number {
    this.#bytes[at] = byte;
    return at + 1;
  }

  #writeNumber(number: number, at: number): number {
    if (Object.is(number | 0, number)) {
      this.#view.setInt32(this.#writeByte(Tag.INT, at), number, true);
      return at + 5;
    }
    this.#view.setFloat64(this.#writeByte(Tag.REAL, at), number, true);
    return at + 9;
  }

  #writeString(text: string, at: number, end: number): number {
    const bytes = this.#bytes;
    const start = at + STRING_HEAD_BYTES;
    const { length } = text;
    if (length > MAX_STRING_LENGTH || start + length > end) return NO_FIT;
    let allBits = 0;
    for (let index = 0; index < length; index++) {
      const code = text.charCodeAt(index);
      allBits |= code;
      bytes[start + index] = code;
    }
    const isWide = allBits > 0xff;
    const size = isWide ? 2 * length : length;
    if (start + size > end) return NO_FIT;
    if (isWide) bytes.write(text, start, "utf16le");
    this.#view.setUint16(this.#writeByte(isWide ? Tag.UTF16 : Tag.LATIN1, at), size, true);
    return start + size;
  }

  #writeArray(array: unknown[], start: number, end: number, seen: object[]): number {
    if (!isPlainArray(array)) return NO_FIT;
    const { length } = array;
    let at = this.#writeByte(length, this.#writeByte(Tag.ARRAY, start));
    for (let index = 0; index < length && at !== NO_FIT; index++) {
      at = index in array ? this.#write(array[index], at, end, seen) : NO_FIT;
    }
    return at;
  }

  #writeObject(object: object, start: number, end: number, seen: object[]): number {
    const keys = plainKeys(object);
    if (keys === undefined) return NO_FIT;
    let at = this.#writeByte(keys.length, this.#writeByte(Tag.OBJECT, start));
    for (const key of keys) {
      // A getter may have deleted it.
      if (!(key in object)) return NO_FIT;
      at = this.#write((object as Record<string, unknown>)[key], this.#write(key, at, end, seen), end, seen);
      if (at === NO_FIT) break;
    }
    return at;
  }

  /** Steps over `count` bytes, and returns where they start. */
  #take(count: number): number {
    this.#at += count;
    return this.#at - count;
  }

  #read(): unknown {
    const tag = this.#bytes[this.#take(1)];
    switch (tag) {
      case Tag.INT:
        return this.#view.getInt32(this.#take(4), true);
      case Tag.REAL:
        return this.#view.getFloat64(this.#take(8), true);
      case Tag.LATIN1:
      case Tag.UTF16: {
        const size = this.#view.getUint16(this.#take(2), true);
        const start = this.#take(size);
        return tag === Tag.UTF16
          ? this.#bytes.toString("utf16le", start, start + size)
          : this.#readLatin1(start, size);
      }
      case Tag.ARRAY: {
        const array: unknown[] = [];
        for (let left = this.#bytes[this.#take(1)] as number; left > 0; left--) array.push(this.#read());
        return array;
      }
      case Tag.OBJECT: {
        const object: Record<string, unknown> = {};
        for (let left = this.#bytes[this.#take(1)] as number; left > 0; left--) {
          const key = this.#read() as string;
          object[key] = this.#read();
        }
        return object;
      }
      case Tag.VIEW: {
        const views = this.#views as ViewCodec;
        const view = views.read(this.#at);
        this.#at = views.end;
        return view;
      }
      case Tag.UNDEFINED:
        return undefined;
      default:
        return tag === Tag.NULL ? null : tag === Tag.TRUE;
    }
  }

  #readLatin1(start: number, length: number): string {
    const bytes = this.#bytes;
    if (length > MAX_CACHED_LENGTH) return bytes.toString("latin1", start, start + length);
    let hash = length;
    for (let index = 0; index < length; index++) hash = (hash * 31 + (bytes[start + index] as number)) | 0;
    const place = hash & (CACHED_STRINGS - 1);
    const cached = this.#strings[place] as string;
    let isSame = cached.length === length;
    for (let index = 0; isSame && index < length; index++)
      isSame = cached.charCodeAt(index) === bytes[start + index];
    if (!isSame) this.#strings[place] = bytes.toString("latin1", start, start + length);
    return this.#strings[place] as string;
  }
}
