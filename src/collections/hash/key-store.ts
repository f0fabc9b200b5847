// The bytes of a table's keys, one record after another. A record is the key's length and then its bytes.
// The length is one byte, or for a long key the byte LONG and four more.
import type { Allocator } from "../../allocator/allocator.ts";
import { copyBytes } from "../range.ts";
import { GrowableBlock } from "../storage/growable-block.ts";
import { asBuffer, decode } from "../utf8.ts";

const LONG = 0xff;
const LONG_HEADER_BYTES = 5;

/** How many bytes the record of a key takes. */
export function recordBytes(keyBytes: number): number {
  return keyBytes + (keyBytes < LONG ? 1 : LONG_HEADER_BYTES);
}

/** Reads and writes those records. Its owner makes the room. */
export class KeyStore extends GrowableBlock<Uint8Array> {
  /** Where the last record ends. */
  usedBytes = 0;
  /** How much of that belongs to keys that were deleted. */
  deadBytes = 0;
  /** Whether it keeps some room that live keys may not use. Without that, a full store is compacted for every key. */
  hasSlack = true;
  /** The same memory, for decoding. */
  #text: Buffer | undefined;

  constructor(owner: string, allocator: Allocator) {
    super(owner, allocator, Uint8Array);
  }

  override hold(block: Uint8Array): void {
    super.hold(block);
    this.#text = undefined;
  }

  /** The capacity that the `count` live keys need, with `bytes` more. */
  neededBytes(bytes: number, count: number): number {
    const live = this.usedBytes - this.deadBytes + bytes;
    return this.hasSlack ? live + (live >>> 8) + (count >>> 2) : live;
  }

  /** Whether a record of `bytes` fits at the end. */
  hasRoom(bytes: number, count: number): boolean {
    const { length } = this.block;
    return this.usedBytes + bytes <= length && this.neededBytes(bytes, count) <= length;
  }

  /** Where the bytes of the key in the record at `record` start. */
  startOf(record: number): number {
    return record + (this.block[record] === LONG ? LONG_HEADER_BYTES : 1);
  }

  /** Where they end. */
  endOf(record: number): number {
    const short = this.block[record] as number;
    return short === LONG ? record + LONG_HEADER_BYTES + (this.wordAt(record + 1) >>> 0) : record + 1 + short;
  }

  /** The key as a string. */
  textOf(record: number): string {
    this.#text ??= asBuffer(this.block);
    return decode(this.#text, this.startOf(record), this.endOf(record));
  }

  /** Whether the record at `record` has these bytes. */
  matches(record: number, key: Uint8Array, start: number, end: number): boolean {
    const { block } = this;
    let at = this.startOf(record);
    if (this.endOf(record) - at !== end - start) return false;
    for (let from = start; from < end; from++, at++) if (block[at] !== key[from]) return false;
    return true;
  }

  /** Writes a record at `record`. */
  write(record: number, key: Uint8Array, start: number, end: number): void {
    const { block } = this;
    const length = end - start;
    copyBytes(key, start, end, block, record + recordBytes(length) - length);
    block[record] = Math.min(length, LONG);
    if (length >= LONG) this.swapWord(record + 1, length);
  }

  /** The four bytes at `at`, the first one highest. */
  wordAt(at: number): number {
    const { block } = this;
    const high = ((block[at] as number) << 24) | ((block[at + 1] as number) << 16);
    return high | ((block[at + 2] as number) << 8) | (block[at + 3] as number);
  }

  /** Writes those bytes, and returns what they were. */
  swapWord(at: number, word: number): number {
    const old = this.wordAt(at);
    for (let byte = 0; byte < 4; byte++) this.block[at + byte] = word >>> (24 - byte * 8);
    return old;
  }
}
