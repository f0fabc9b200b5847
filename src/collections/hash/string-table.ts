import type { Block } from "../../allocator/allocator.ts";
import { checkIntact } from "../../allocator/blocks/block.ts";
import { mayBeEmptied } from "../../allocator/blocks/growth.ts";
import { show } from "../../common/text.ts";
import { utf8Length } from "../../platform/bytes.ts";
import { isUint8Array } from "../../platform/kinds.ts";
import { checkRange } from "../range.ts";
import { Column } from "../storage/column.ts";
import { borrow } from "../storage/table-data.ts";
import { encodeInto } from "../utf8.ts";
import { hashBytes } from "./hash.ts";
import { HashTable, type HashTableOptions } from "./hash-table.ts";
import { dataViewOf, loadBytes, loadText, SCRATCH } from "./key-bytes.ts";
import { makeRoom, shrinkStore } from "./key-room.ts";
import { KeyStore, recordBytes } from "./key-store.ts";
import { sortByBytes } from "./sort-keys.ts";

/** A key of up to this size is copied while the table grows. A larger one might be refused, and is not. */
const MAX_COPIED_BYTES = 64 * 1024;

/** A little under two, which pays for the slack in the key store. */
const SLOTS_PER_ROW = 1.875;

const LONE_SURROGATE = /\p{Surrogate}/u;

/** A table whose keys are runs of bytes. A row has the place of its key's record, and the key's hash. */
export class StringTable extends HashTable {
  readonly #store: KeyStore;
  readonly #hashColumn: Column;
  /** From a sort, which works in that column, until the next search. */
  #areHashesLost = false;
  /** How many rows past the last one have the record of a deleted key, for a key of the same length to reuse. */
  #holes = 0;
  /** No key has more bytes. */
  #longest = 0;
  /** Never used. Storing the loads of `#prefetch` keeps the compiler from dropping them. */
  #prefetched = 0;

  constructor(options: HashTableOptions) {
    const { data } = options;
    const records = data ? borrow(data, data.keys[0]) : new Column("", Uint32Array);
    const hashes = data ? borrow(data, data.keys[1]) : new Column("", Int32Array);
    super(options, SLOTS_PER_ROW, records, hashes);
    this.#hashColumn = hashes;
    this.#store = new KeyStore(this);
    if (data === undefined) return;
    this.#store.hold(borrow(data, data.keys[2], data.keys[2]?.length).view as Uint8Array);
    this.#longest = this.#store.usedBytes = this.#store.capacity;
  }

  locate(key: unknown, isInserting: boolean, start?: number, end?: number): number {
    if (typeof key === "string" && start === undefined && end === undefined) {
      return this.#locateText(key, isInserting);
    }
    // `instanceof` is much the faster, but fails for another realm's bytes.
    if (key instanceof Uint8Array || isUint8Array(key)) {
      const from = start ?? 0;
      const to = end ?? key.length;
      checkRange(key, from, to);
      this.sanitizer?.checkPassed(key, `a method of ${this.owner}`);
      return this.#locateBytes(loadBytes(key, from, to), to - from, isInserting);
    }
    if (!isInserting && typeof key !== "string") return -1;
    const expected =
      typeof key === "string" ? "bytes, to have a start and an end" : "a string or a Uint8Array";
    throw new TypeError(`${this.owner}: key must be ${expected}, got ${show(key)}`);
  }

  keyAt(index: number): string {
    return this.#store.textOf(this.#recordAt(index));
  }

  keyBytesAt(index: number): Uint8Array {
    const record = this.#recordAt(index);
    return this.#store.lend(this.#store.startOf(record), this.#store.endOf(record));
  }

  override checkUsable(): void {
    super.checkUsable();
    this.#store.checkUsable();
  }

  override swapRemove(index: number): void {
    const record = this.#recordAt(index);
    super.swapRemove(index);
    const hashes = this.#hashColumn.view;
    hashes[index] = hashes[this.length] as number;
    this.#store.deadBytes += this.#store.endOf(record) - record;
    this.keyColumn.view[this.length] = record;
    this.#holes++;
  }

  override clear(): void {
    super.clear();
    this.#store.usedBytes = this.#store.deadBytes = this.#holes = this.#longest = 0;
  }

  override shrinkToFit(): void {
    super.shrinkToFit();
    shrinkStore(this, this.#store, this.#store.neededBytes(0, this.length));
  }

  override dispose(): void {
    try {
      if (this.isReadOnly) this.#store.hold(new Uint8Array(0));
      this.#store.dispose();
    } finally {
      super.dispose();
    }
  }

  /**
   * Drops the records of deleted keys, in place. A record is live if its hash leads back to it. So that no long key
   * is hashed again, each first trades four of its bytes for its hash.
   */
  compact(): void {
    const store = this.#store;
    if (store.deadBytes === 0) return;
    this.restoreSlots();
    const { block, usedBytes } = store;
    const records = this.keyColumn.view as Uint32Array;
    const hashes = this.#hashColumn.view as Int32Array;
    for (let index = 0; index < this.length; index++) {
      const record = records[index] as number;
      const start = store.startOf(record);
      if (store.endOf(record) - start >= 4) hashes[index] = store.swapWord(start, hashes[index] as number);
    }
    // Live records move down in runs. `run` is where the current one starts.
    let run = 0;
    let shift = 0;
    for (let record = 0, end = 0; record < usedBytes; record = end) {
      const start = store.startOf(record);
      end = store.endOf(record);
      const hasTraded = end - start >= 4;
      const index = this.#ownerOf(
        record,
        hasTraded ? store.view.getInt32(start) : hashBytes(store.view, start, end, this.seed),
      );
      if (index < 0) {
        block.copyWithin(run - shift, run, record);
        shift += end - record;
        run = end;
      } else {
        if (hasTraded) hashes[index] = store.swapWord(start, hashes[index] as number);
        records[index] = record - shift;
      }
    }
    block.copyWithin(run - shift, run, usedBytes);
    store.usedBytes -= shift;
    store.deadBytes = this.#holes = 0;
  }

  protected hashAt(index: number): number {
    return this.#hashColumn.view[index] as number;
  }

  protected keyBlocks(): Block[] {
    const { length } = this;
    return [
      this.keyColumn.lend(length),
      this.#hashColumn.lend(length),
      this.#store.lend(0, this.#store.usedBytes),
    ];
  }

  protected sortKeys(order: Int32Array, spare: Int32Array): [Int32Array, Int32Array] {
    sortByBytes(this.#store, this.keyColumn.view as Uint32Array, order, spare);
    return [order, spare];
  }

  protected override scratchIn(slots: Int32Array): [Int32Array, Int32Array] {
    this.#areHashesLost = true;
    return [slots.subarray(0, this.length), (this.#hashColumn.view as Int32Array).subarray(0, this.length)];
  }

  protected override reorder(order: Int32Array, spare: Int32Array): void {
    super.reorder(order, spare);
    this.#areHashesLost = true;
  }

  override refresh(): void {
    this.#store.recover();
    this.#holes = 0;
    super.refresh();
  }

  protected override fillSlots(): void {
    const store = this.#store;
    for (let index = 0; this.#areHashesLost && index < this.length; index++) {
      const record = this.#recordAt(index);
      this.#hashColumn.view[index] = hashBytes(
        store.view,
        store.startOf(record),
        store.endOf(record),
        this.seed,
      );
    }
    this.#areHashesLost = false;
    super.fillSlots();
  }

  #recordAt(index: number): number {
    const records = this.keyColumn.view;
    if (index >= records.length || this.#store.block.length === 0) this.checkUsable();
    return records[index] as number;
  }

  #locateText(key: string, isInserting: boolean): number {
    const loaded = loadText(key);
    const length = loaded < 0 ? utf8Length(key) : loaded;
    // A lone surrogate is encoded as U+FFFD, which is another key.
    if (length !== key.length && LONE_SURROGATE.test(key)) {
      if (!isInserting) return -1;
      throw new RangeError(
        `${this.owner}: the key ${show(key)} has a lone surrogate, which UTF-8 cannot hold`,
      );
    }
    return loaded < 0
      ? this.#locateLongText(key, length, isInserting)
      : this.#locateBytes(SCRATCH, length, isInserting);
  }

  /** A key is copied outside the allocator only if the table may have it. */
  #locateLongText(key: string, length: number, isInserting: boolean): number {
    let bytes: Uint8Array;
    if (length <= this.#longest) bytes = new Uint8Array(length);
    else if (isInserting) {
      makeRoom(this, this.#store, recordBytes(length));
      const end = this.#store.usedBytes + recordBytes(length);
      bytes = this.#store.block.subarray(end - length, end);
    } else {
      this.checkUsable();
      return -1;
    }
    return this.#locateBytes(dataViewOf(bytes), encodeInto(key, bytes, 0), isInserting);
  }

  #locateBytes(key: DataView, length: number, isInserting: boolean): number {
    const hash = hashBytes(key, 0, length, this.seed);
    const found = this.#search(key, length, hash);
    if (found >= 0 || !isInserting) return found;
    const bytes = recordBytes(length);
    const hasRoom = this.length < this.capacity && this.#store.hasRoom(bytes, this.length);
    if (hasRoom || this.#hasHoleOf(bytes)) return this.#insert(key, length, hash, ~found);
    return this.#growAndInsert(new Uint8Array(key.buffer, key.byteOffset, length), hash);
  }

  /** The key's index, or `~slot` of the empty slot that ended the search. */
  #search(key: DataView, length: number, hash: number): number {
    const { slots, indexBits } = this;
    const count = slots.length;
    const tag = hash << indexBits;
    let slot = this.homeSlot(hash);
    for (let left = count; left > 0; left--) {
      const content = slots[slot] as number;
      if (content === 0) return ~slot;
      const position = content ^ tag;
      if (position >>> indexBits === 0 && position > 0) {
        this.#prefetch(position - 1);
        if (this.#store.matches(this.#recordAt(position - 1), key, length)) return position - 1;
      }
      slot = slot + 1 < count ? slot + 1 : 0;
    }
    return this.shouldSearchAgain() ? this.#search(key, length, hash) : -1;
  }

  /**
   * Starts to load an entry's values and its record, so that their cache misses overlap. That saves a quarter of a
   * lookup in a large table. The record's place is a guess, which is right for keys of one length, such as ids.
   */
  #prefetch(index: number): void {
    const { block, usedBytes } = this.#store;
    let loaded = block[(((index + 0.5) / this.length) * usedBytes) >>> 0] as number;
    for (let at = 0; at < this.fields.length; at++) loaded ^= (this.fields[at] as Column).byteAt(index);
    this.#prefetched ^= loaded;
  }

  #insert(key: DataView, length: number, hash: number, slot: number): number {
    const store = this.#store;
    const bytes = recordBytes(length);
    const isReusing = this.#hasHoleOf(bytes);
    const held = this.#recordAt(this.length);
    if (this.#hashColumn.view.length === 0) this.checkUsable();
    const index = this.length++;
    this.slots[slot] = (hash << this.indexBits) | (index + 1);
    const record = isReusing ? held : store.usedBytes;
    store.write(record, key, length);
    if (isReusing) store.deadBytes -= bytes;
    else store.usedBytes += bytes;
    if (this.#holes > 0) this.#holes--;
    if (length > this.#longest) this.#longest = length;
    this.keyColumn.view[index] = record;
    this.#hashColumn.view[index] = hash;
    return index;
  }

  #hasHoleOf(bytes: number): boolean {
    if (this.#holes === 0) return false;
    const record = this.#recordAt(this.length);
    return this.#store.endOf(record) - record === bytes;
  }

  #growAndInsert(view: Uint8Array, hash: number): number {
    const { length } = view;
    // Making room moves memory, and the key may be a view of it.
    const mayMove =
      view.buffer === this.#store.block.buffer || this.liesIn(view.buffer) || mayBeEmptied(view);
    const key = mayMove || length <= MAX_COPIED_BYTES ? new Uint8Array(view) : view;
    makeRoom(this, this.#store, recordBytes(length));
    checkIntact(key);
    return this.#insert(loadBytes(key, 0, length), length, hash, this.emptySlot(hash));
  }

  /** The index of the entry that has this record, or -1. */
  #ownerOf(record: number, hash: number): number {
    const { slots } = this;
    const mask = ~(-1 << this.indexBits);
    for (let first = this.homeSlot(hash), slot = first; slots[slot]; slot = this.nextSlot(slot, first)) {
      const index = ((slots[slot] as number) & mask) - 1;
      if (this.keyColumn.view[index] === record) return index;
    }
    return -1;
  }
}
