import type { Block } from "../../allocator/allocator.ts";
import { checkIntact, isWorthRetrying } from "../../allocator/blocks/block.ts";
import { lend } from "../../allocator/watcher.ts";
import { OutOfMemoryError } from "../../common/errors.ts";
import { plural, show } from "../../common/text.ts";
import { utf8Length } from "../../platform/bytes.ts";
import { isUint8Array } from "../../platform/kinds.ts";
import { Member } from "./block-group.ts";
import { Column } from "./column.ts";
import { hashBytes } from "./hash.ts";
import { KeyStore, recordBytes } from "./key-store.ts";
import { borrow } from "./rows.ts";
import { Table, type TableOptions, withMargin } from "./table.ts";
import { decode, encodeInto, MAX_BYTES_PER_UNIT } from "./utf8.ts";

/** Where a key that is given as a string is encoded, so that a lookup allocates nothing. No call reads another's. */
const ENCODED = /* @__PURE__ */ new Uint8Array(4096);

/** The place of a record is kept in 32 bits. */
const MAX_KEY_BYTES = 0xffff_ffff;

/** Deleted keys are dropped, instead of growing, once they take this share of the bytes. */
const COMPACT_SHARE = 0.125;

const LONE_SURROGATE = /\p{Surrogate}/u;

function checkRange(bytes: Uint8Array, start: number, end: number): void {
  if (Number.isInteger(start) && Number.isInteger(end) && start >= 0 && start <= end && end <= bytes.length) {
    if (end === 0) checkIntact(bytes);
    return;
  }
  checkIntact(bytes);
  throw new RangeError(
    `start ${show(start)} and end ${show(end)} are not a range in ${plural(bytes.length, "byte")}`,
  );
}

/** A table whose keys are runs of bytes. A row has the place of its key's record, and the key's hash. */
export class StringTable extends Table {
  readonly #store: KeyStore;
  readonly #recordColumn: Column;
  readonly #hashColumn: Column;
  #records: Uint32Array;
  #hashes: Int32Array;

  constructor(options: TableOptions) {
    const { owner, data } = options;
    const [records, hashes, bytes] = data?.keys ?? [];
    const recordColumn = new Column(
      "",
      data ? borrow(owner, data, records, data.length) : new Member(Uint32Array),
    );
    const hashColumn = new Column(
      "",
      data ? borrow(owner, data, hashes, data.length) : new Member(Int32Array),
    );
    const store = new KeyStore(data && borrow(owner, data, bytes, bytes?.length ?? 0));
    super(options, [recordColumn, hashColumn], [store.member]);
    this.#store = store;
    this.#recordColumn = recordColumn;
    this.#hashColumn = hashColumn;
    this.#records = recordColumn.member.block as Uint32Array;
    this.#hashes = hashColumn.member.block as Int32Array;
  }

  find(key: unknown, start?: number, end?: number): number {
    return this.#locate(key, start, end, false);
  }

  getOrPut(key: unknown, start?: number, end?: number): number {
    return this.#locate(key, start, end, true);
  }

  keyAt(index: number): string {
    const record = this.#recordAt(index);
    const start = this.#store.startOf(record);
    return decode(this.#store.text, start, start + this.#store.lengthOf(record));
  }

  keyBytesAt(index: number): Uint8Array {
    const record = this.#recordAt(index);
    const start = this.#store.startOf(record);
    return lend(this.#store.bytes, start, start + this.#store.lengthOf(record));
  }

  override removeAt(index: number): void {
    const bytes = recordBytes(this.#store.lengthOf(this.#recordAt(index)));
    super.removeAt(index);
    this.#store.deadBytes += bytes;
  }

  override clear(): void {
    super.clear();
    this.#store.usedBytes = this.#store.deadBytes = 0;
  }

  protected hashAt(index: number): number {
    return this.#hashes[index] as number;
  }

  protected refreshKeys(): void {
    this.#store.refresh();
    this.#records = this.#recordColumn.member.block as Uint32Array;
    this.#hashes = this.#hashColumn.member.block as Int32Array;
  }

  protected keyBlocks(): Block[] {
    const { length } = this.rows;
    const { bytes, usedBytes } = this.#store;
    return [lend(this.#records, 0, length), lend(this.#hashes, 0, length), lend(bytes, 0, usedBytes)];
  }

  #recordAt(index: number): number {
    if (index >= this.#records.length || this.#store.bytes.length === 0) this.rows.group.checkUsable();
    return this.#records[index] as number;
  }

  #locate(key: unknown, start: number | undefined, end: number | undefined, isInserting: boolean): number {
    if (typeof key === "string" && start === undefined && end === undefined) {
      return this.#locateText(key, isInserting);
    }
    // `instanceof` is much the faster, but fails for another realm's bytes.
    if (key instanceof Uint8Array || isUint8Array(key)) {
      checkRange(key, start ?? 0, end ?? key.length);
      return this.#locateBytes(key, start ?? 0, end ?? key.length, isInserting);
    }
    if (!isInserting && typeof key !== "string") return -1;
    const expected =
      typeof key === "string" ? "bytes, to have a start and an end" : "a string or a Uint8Array";
    throw new TypeError(`${this.rows.group.owner}: key must be ${expected}, got ${show(key)}`);
  }

  #locateText(key: string, isInserting: boolean): number {
    const bytes =
      key.length * MAX_BYTES_PER_UNIT <= ENCODED.length ? ENCODED : new Uint8Array(utf8Length(key));
    const end = encodeInto(key, bytes, 0);
    // A lone surrogate was encoded as U+FFFD, which is another key.
    if (end === key.length || !LONE_SURROGATE.test(key)) return this.#locateBytes(bytes, 0, end, isInserting);
    if (!isInserting) return -1;
    throw new RangeError(
      `${this.rows.group.owner}: the key ${show(key)} has a lone surrogate, which UTF-8 cannot hold`,
    );
  }

  #locateBytes(key: Uint8Array, start: number, end: number, isInserting: boolean): number {
    const hash = hashBytes(key, start, end, this.seed);
    const found = this.#search(key, start, end, hash);
    if (found >= 0 || !isInserting) return found;
    if (this.hasRoom && this.#fits(end - start)) return this.#insert(key, start, end, hash, ~found);
    // Making room moves memory, and the key may be a view of it.
    const copy = new Uint8Array(key.subarray(start, end));
    this.#makeRoom(copy.length);
    return this.#insert(copy, 0, copy.length, hash, this.emptySlot(hash));
  }

  /** The key's index, or `~slot` of the empty slot that ended the search. */
  #search(key: Uint8Array, start: number, end: number, hash: number): number {
    if (this.slots.length === 0 && !this.restoreSlots()) return -1;
    const { slots, indexBits } = this;
    const tag = hash << indexBits;
    const first = this.homeSlot(hash);
    for (let slot = first; ; slot = this.nextSlot(slot, first)) {
      const content = slots[slot] as number;
      if (content === 0) return ~slot;
      const position = content ^ tag;
      if (position >>> indexBits === 0 && position > 0) {
        // This is most likely the key. Its place, its bytes and its values are a cache miss each, which can overlap.
        this.#store.prefetch((position - 0.5) / this.rows.length);
        this.rows.prefetch(position - 1);
        if (this.#store.matches(this.#recordAt(position - 1), key, start, end)) return position - 1;
      }
    }
  }

  #insert(key: Uint8Array, start: number, end: number, hash: number, slot: number): number {
    if (this.#records.length === 0 || this.#hashes.length === 0) this.rows.group.checkUsable();
    const index = this.append(hash, slot);
    this.#records[index] = this.#store.append(key, start, end);
    this.#hashes[index] = hash;
    return index;
  }

  #fits(keyBytes: number): boolean {
    return this.#store.usedBytes + recordBytes(keyBytes) <= this.#store.bytes.length;
  }

  #makeRoom(keyBytes: number): void {
    const store = this.#store;
    this.rows.group.checkUsable();
    if (!this.#fits(keyBytes) && store.deadBytes >= store.usedBytes * COMPACT_SHARE) this.#compact();
    try {
      this.#grow(keyBytes, false);
    } catch (error) {
      if (!isWorthRetrying(error)) throw error;
      this.#compact();
      this.#grow(keyBytes, true);
    }
  }

  /** The entries and the keys' bytes grow separately. With `trimFirst`, the one gives its spare room to the other. */
  #grow(keyBytes: number, trimFirst: boolean): void {
    const fits = this.#fits(keyBytes);
    if (this.hasRoom && fits) return;
    const { group, length } = this.rows;
    const members = [this.#store.member];
    const neededBytes = this.#store.usedBytes + recordBytes(keyBytes);
    if (neededBytes > MAX_KEY_BYTES)
      throw new OutOfMemoryError(`The keys of a ${group.owner} take at most 4 GiB`);
    const leastBytes = Math.min(withMargin(neededBytes), MAX_KEY_BYTES);
    group.change(() => {
      if (trimFirst) {
        group.shrink(members, leastBytes);
        group.shrink(this.entryMembers, withMargin(length + 1));
      }
      if (!this.hasRoom) this.growEntries(length + 1);
      if (!fits) group.grow(members, leastBytes, false, MAX_KEY_BYTES);
    });
  }

  /** Drops the records of deleted keys, in place. A record is live if a lookup of its key leads back to it. */
  #compact(): void {
    const store = this.#store;
    if (store.deadBytes === 0) return;
    const { bytes, usedBytes } = store;
    let to = 0;
    for (let record = 0, end = 0; record < usedBytes; record = end) {
      const start = store.startOf(record);
      end = start + store.lengthOf(record);
      const index = this.#locateBytes(bytes, start, end, false);
      if (index < 0 || this.#records[index] !== record) continue;
      bytes.copyWithin(to, record, end);
      this.#records[index] = to;
      to += end - record;
    }
    store.usedBytes = to;
    store.deadBytes = 0;
  }
}
