// The bytes of a table's keys, one record after another. A record is the key's length and then its bytes.
// The length is one byte, or for a long key the byte LONG and four more.
import type { Growable } from "../storage/growable.ts";
import { GrowableBlock } from "../storage/growable-block.ts";
import { asBuffer, decode } from "../utf8.ts";

const LONG = 0xff;
const LONG_HEADER_BYTES = 5;

/** Up to this many bytes, a loop copies faster than `set`, which needs a view. */
const SHORT_COPY = 128;

/** The slack is 2^-8 of the live bytes. */
const SLACK_SHIFT = 8;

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

  constructor(table: Growable) {
    super(table, table.allocator, Uint8Array);
  }

  override hold(block: Uint8Array): void {
    super.hold(block);
    this.#text = undefined;
  }

  /** The capacity that the `count` live keys need, with `bytes` more. */
  neededBytes(bytes: number, count: number): number {
    const live = this.usedBytes - this.deadBytes + bytes;
    return this.hasSlack ? live + (live >>> SLACK_SHIFT) + (count >>> 2) : live;
  }

  /** Whether a compaction would win enough room for its cost. The slack makes sure of that. */
  get isCompactionPaid(): boolean {
    return this.hasSlack || this.deadBytes > this.usedBytes >>> SLACK_SHIFT;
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
    return short === LONG ? record + LONG_HEADER_BYTES + this.view.getUint32(record + 1) : record + 1 + short;
  }

  /** The key as a string. */
  textOf(record: number): string {
    this.#text ??= asBuffer(this.block);
    return decode(this.#text, this.startOf(record), this.endOf(record));
  }

  /** Whether the record at `record` has the first `length` bytes of `key`. */
  matches(record: number, key: DataView, length: number): boolean {
    const { view } = this;
    const start = this.startOf(record);
    if (this.endOf(record) - start !== length) return false;
    let at = 0;
    for (; at + 4 <= length; at += 4)
      if (view.getInt32(start + at, true) !== key.getInt32(at, true)) return false;
    for (; at < length; at++) if (view.getUint8(start + at) !== key.getUint8(at)) return false;
    return true;
  }

  /** Writes those bytes as a record at `record`. */
  write(record: number, key: DataView, length: number): void {
    const { view } = this;
    const start = record + recordBytes(length) - length;
    if (length > SHORT_COPY) this.block.set(new Uint8Array(key.buffer, key.byteOffset, length), start);
    else {
      let at = 0;
      for (; at + 4 <= length; at += 4) view.setInt32(start + at, key.getInt32(at, true), true);
      for (; at < length; at++) view.setUint8(start + at, key.getUint8(at));
    }
    view.setUint8(record, Math.min(length, LONG));
    if (length >= LONG) view.setUint32(record + 1, length);
  }

  /** Writes four bytes, and returns what they were. */
  swapWord(at: number, word: number): number {
    const old = this.view.getInt32(at);
    this.view.setInt32(at, word);
    return old;
  }
}
