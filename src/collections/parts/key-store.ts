// The bytes of a table's keys, one record after another. A record is the key's length and then its bytes.
// The length is one byte, or for a long key the byte LONG and four more.
import { Member } from "./block-group.ts";
import { asBuffer } from "./utf8.ts";

const LONG = 0xff;
const LONG_HEADER_BYTES = 5;

/** Up to this many bytes, a loop copies faster than `set`, which needs a view. */
const SHORT_COPY = 48;

/** How many bytes the record of a key takes. */
export function recordBytes(keyBytes: number): number {
  return keyBytes + (keyBytes < LONG ? 1 : LONG_HEADER_BYTES);
}

/** Reads and writes those records. Its owner makes the room. */
export class KeyStore {
  readonly member: Member;
  bytes: Uint8Array;
  /** The same memory, for decoding. */
  text: Buffer;
  /** Where the last record ends. */
  usedBytes: number;
  /** How much of that belongs to keys that were deleted. */
  deadBytes = 0;
  /** Never used. Storing the load of `prefetch` keeps the compiler from dropping it. */
  #prefetched = 0;

  constructor(member: Member = new Member(Uint8Array)) {
    this.member = member;
    this.bytes = member.block as Uint8Array;
    this.text = asBuffer(this.bytes);
    this.usedBytes = member.length;
  }

  /** Follows the member to its new block. */
  refresh(): void {
    this.bytes = this.member.block as Uint8Array;
    this.text = asBuffer(this.bytes);
  }

  /**
   * Starts to load the record that lies this `share` of the way through, before its exact place is known. The
   * guess is right for keys of one length in order of insertion, such as ids and hashes. A wrong one does no harm.
   */
  prefetch(share: number): void {
    this.#prefetched ^= this.bytes[(share * this.usedBytes) >>> 0] as number;
  }

  /** Where the bytes of the key in the record at `record` start. */
  startOf(record: number): number {
    return record + (this.bytes[record] === LONG ? LONG_HEADER_BYTES : 1);
  }

  /** The length of the key in the record at `record`. */
  lengthOf(record: number): number {
    const { bytes } = this;
    const short = bytes[record] as number;
    if (short !== LONG) return short;
    let length = 0;
    for (let at = record + 1; at < record + LONG_HEADER_BYTES; at++)
      length = length * 256 + (bytes[at] as number);
    return length;
  }

  /** Whether the record at `record` has these bytes. */
  matches(record: number, key: Uint8Array, start: number, end: number): boolean {
    if (this.lengthOf(record) !== end - start) return false;
    const { bytes } = this;
    for (let from = start, at = this.startOf(record); from < end; from++, at++) {
      if (bytes[at] !== key[from]) return false;
    }
    return true;
  }

  /** Writes a record at the end, and returns where it starts. */
  append(key: Uint8Array, start: number, end: number): number {
    const { bytes, usedBytes: record } = this;
    const length = end - start;
    let at = record + recordBytes(length) - length;
    if (length > SHORT_COPY) bytes.set(key.subarray(start, end), at);
    else for (let from = start, to = at; from < end; from++, to++) bytes[to] = key[from] as number;
    this.usedBytes = at + length;
    bytes[record] = Math.min(length, LONG);
    for (let rest = length; --at > record; rest >>>= 8) bytes[at] = rest;
    return record;
  }
}
