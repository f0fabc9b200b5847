import type { Allocator } from "../../allocator/allocator.ts";
import { checkCount } from "../../common/options.ts";
import { NOT_CLONEABLE } from "../not-cloneable.ts";
import { isRange } from "../range.ts";
import { Column, isBlockType, type Layout, notBlockType } from "../storage/column.ts";
import type { CompareIndices } from "../storage/sort.ts";
import { borrow, borrowedLayout, notBlocksOf, READ_ONLY } from "../storage/table-data.ts";
import type { Key, KeyBytes, KeyInput, KeyType } from "../types.ts";
import type { HashTable, HashTableData } from "./hash-table.ts";
import { NumberTable } from "./number-table.ts";
import { StringTable } from "./string-table.ts";

/** The members that a map or a set from `fromBlocks` does not have. Users write fakes of its type, so it gains none. */
export type NotReadonly =
  | "set"
  | "add"
  | "getOrPut"
  | "increment"
  | "delete"
  | "clear"
  | "capacity"
  | "ensureCapacity"
  | "shrinkToFit"
  | "sort"
  | "entries";

/**
 * A new table. Given `READ_ONLY` as its allocator, `key` is instead the data that the table reads.
 *
 * @internal
 */
export function tableOf(owner: string, allocator: Allocator, key: unknown, layout: Layout): HashTable {
  if (allocator === READ_ONLY) return borrowedTable(owner, key as HashTableData);
  const options = { owner, allocator, layout, data: undefined };
  if (isBlockType(key)) return new NumberTable(options, new Column("", key));
  // Also by name, since a test runner's `String` may belong to another realm.
  if (key === String || (typeof key === "function" && key.name === "String")) return new StringTable(options);
  throw notBlockType(`${owner}: Key, unless it is String,`, key);
}

function borrowedTable(owner: string, data: HashTableData): HashTable {
  const options = { owner, allocator: READ_ONLY, layout: borrowedLayout(owner, data), data };
  if (!Array.isArray(data.keys) || !Number.isInteger(data.seed)) throw notBlocksOf(owner, data);
  return data.keys.length > 1
    ? new StringTable(options)
    : new NumberTable(options, borrow(data, data.keys[0]));
}

/**
 * The index of a key that may come with a range, or a negative number.
 *
 * @internal
 */
export function findIn(table: HashTable, key: unknown, start?: number, end?: number): number {
  return isRange(start, end) ? table.locate(key, false, start, end) : table.locate(key, false);
}

/** What `HashMap` and `HashSet` have in common: keys, each at an index from 0 to `size - 1`. */
export abstract class KeyedCollection<K extends KeyType> implements Disposable {
  /** @internal */
  readonly notCloneable = NOT_CLONEABLE;
  readonly #table: HashTable;

  /** @internal */
  constructor(table: HashTable) {
    this.#table = table;
  }

  /** The number of entries. */
  get size(): number {
    return this.#table.length;
  }

  /** The number of entries that fit before it must grow. The bytes of `String` keys grow separately. */
  get capacity(): number {
    return this.#table.capacity;
  }

  /** Whether there is an entry for the `String` key in the bytes from `start` to `end`. */
  has(bytes: KeyBytes<K>, start: number, end: number): boolean;
  /** Whether there is an entry for `key`. */
  has(key: KeyInput<K>): boolean;
  has(key: unknown, start?: number, end?: number): boolean {
    return findIn(this.#table, key, start, end) >= 0;
  }

  /**
   * Returns the index of the entry for `key`, or -1 if there is none. A key that is given as bytes may be
   * just the part from `start` to `end`.
   */
  indexOf(key: KeyInput<K>, start?: number, end?: number): number {
    return Math.max(-1, this.#table.locate(key, false, start, end));
  }

  /**
   * Returns the index of the entry for `key`, and first adds the entry if there is none. A new entry's values
   * are zero. A key that is given as bytes may be just the part from `start` to `end`.
   *
   * Adding an entry can move the columns. So call this first and read `columns` afterwards:
   * `map.columns.count[map.getOrPut(key)]++` can write to a freed block.
   *
   * @throws {OutOfMemoryError} When it must grow and the allocator refuses.
   * @throws {RangeError} When the key type cannot hold the number, or the string has a lone surrogate.
   */
  getOrPut(key: KeyInput<K>, start?: number, end?: number): number {
    this.#table.checkWritable();
    return this.#table.getOrPut(key, start, end);
  }

  /**
   * Returns the key of the entry at `index`. In a string, bytes that are not valid UTF-8 become U+FFFD.
   *
   * @throws {RangeError} When there is no such entry.
   */
  keyAt(index: number): Key<K> {
    this.#table.checkIndex(index);
    return this.#table.keyAt(index) as Key<K>;
  }

  /**
   * Returns a view of the bytes of the `String` key at `index`. It is valid until the next insertion. Do not
   * write to it.
   *
   * @throws {RangeError} When there is no such entry.
   */
  keyBytesAt(index: number): Uint8Array {
    const table = this.#table;
    if (!(table instanceof StringTable)) throw new TypeError("keyBytesAt: the keys are numbers; use keyAt");
    table.checkIndex(index);
    return table.keyBytesAt(index);
  }

  /** Removes the entry for the `String` key in the bytes from `start` to `end`, and returns whether there was one. */
  delete(bytes: KeyBytes<K>, start: number, end: number): boolean;
  /** Removes the entry for `key`, and returns whether there was one. The last entry takes its index. */
  delete(key: KeyInput<K>): boolean;
  delete(key: unknown, start?: number, end?: number): boolean {
    const table = this.#table;
    table.checkWritable();
    const index = findIn(table, key, start, end);
    if (index < 0) return false;
    table.checkUsable();
    table.swapRemove(index);
    return true;
  }

  /** Removes every entry and keeps the memory. */
  clear(): void {
    this.#table.checkWritable();
    this.#table.clear();
  }

  /**
   * Makes room for `capacity` entries in all. The bytes of `String` keys are still allocated as they come.
   *
   * @throws {OutOfMemoryError} When the allocator refuses.
   */
  ensureCapacity(capacity: number): void {
    this.#table.ensure(checkCount("capacity", capacity, 0), true);
  }

  /** Gives its spare capacity back, as far as the allocator can take it. That moves the columns. */
  shrinkToFit(): void {
    this.#table.shrinkToFit();
  }

  /**
   * Sorts the entries. Without `compare` that is by key: numbers by value with NaN last, and strings by their UTF-8
   * bytes. `compare` gets two indices, and equal entries keep their order. The sort needs no more memory, unless
   * `compare` looks up keys in this collection. Then it takes 8 bytes for each entry.
   *
   * Nothing moves until the last comparison. So `compare` may read the collection, but not change it, and if it
   * throws, the order is unchanged. The next lookup rebuilds the index.
   *
   * @example map.sort((a, b) => map.columns.value[b] - map.columns.value[a]);
   * @throws {OutOfMemoryError} When the allocator refuses those bytes. The order is then unchanged.
   */
  sort(compare?: CompareIndices): void {
    this.#table.sort(compare);
  }

  /**
   * Iterates over the keys, in the order of their indices. Entries may be added and deleted meanwhile, and each one
   * that remains is visited once. For that, an unfinished iterator remembers each later deletion until it is
   * dropped.
   */
  keys(): IterableIterator<Key<K>> {
    const table = this.#table;
    return table.iterate((index) => table.keyAt(index) as Key<K>);
  }

  /** Frees the memory. Later use gets `ERR_DISPOSED`. Calling it again is harmless. */
  dispose(): void {
    this.#table.dispose();
  }

  /** The same as `dispose()`. */
  [Symbol.dispose](): void {
    this.dispose();
  }
}
