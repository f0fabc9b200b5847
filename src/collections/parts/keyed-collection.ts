import type { Allocator } from "../../allocator/allocator.ts";
import { checkCount } from "../../common/options.ts";
import { READ_ONLY } from "./block-group.ts";
import { Column } from "./column.ts";
import { NOT_CLONEABLE } from "./not-cloneable.ts";
import { NumberTable } from "./number-table.ts";
import { borrow, borrowedLayout, type Layout, notBlocksOf } from "./rows.ts";
import type { CompareIndices } from "./sort.ts";
import { StringTable } from "./string-table.ts";
import type { Table, TableData } from "./table.ts";
import type { Key, KeyInput, KeyType } from "./types.ts";

/** The methods that a map or a set from `fromBlocks` does not have. */
export type Mutator = "set" | "add" | "getOrPut" | "delete" | "clear" | "ensureCapacity" | "sort";

/**
 * A new table. Given `READ_ONLY` as its allocator, `key` is instead the data that the table reads.
 *
 * @internal
 */
export function tableOf(owner: string, allocator: Allocator, key: unknown, layoutOf: () => Layout): Table {
  if (allocator === READ_ONLY) return borrowedTable(owner, key as TableData);
  const options = { owner, allocator, layout: layoutOf() };
  // By name, since a test runner's `String` may belong to another realm.
  if (typeof key === "function" && key.name === "String") return new StringTable(options);
  return new NumberTable(options, Column.of(`${owner}: Key, unless it is String,`, "", key));
}

function borrowedTable(owner: string, data: TableData): Table {
  const options = { owner, allocator: READ_ONLY, layout: borrowedLayout(owner, data), data };
  if (!Array.isArray(data.keys) || !Number.isInteger(data.seed)) throw notBlocksOf(owner, data);
  if (data.keys.length > 1) return new StringTable(options);
  return new NumberTable(options, new Column("", borrow(owner, data, data.keys[0], data.length)));
}

/** What `HashMap` and `HashSet` have in common: keys, each at an index from 0 to `size - 1`. */
export abstract class KeyedCollection<K extends KeyType> implements Disposable {
  /** @internal */
  readonly notCloneable = NOT_CLONEABLE;
  readonly #table: Table;

  /** @internal */
  constructor(table: Table) {
    this.#table = table;
  }

  /** The number of entries. */
  get size(): number {
    return this.#table.rows.length;
  }

  /** Whether there is an entry for `key`. */
  has(key: KeyInput<K>): boolean {
    return this.#table.find(key) >= 0;
  }

  /**
   * Returns the index of the entry for `key`, or -1 if there is none. A key that is given as bytes may be
   * just the part from `start` to `end`.
   */
  indexOf(key: KeyInput<K>, start?: number, end?: number): number {
    return Math.max(-1, this.#table.find(key, start, end));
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
    this.#table.rows.group.checkWritable();
    return this.#table.getOrPut(key, start, end);
  }

  /**
   * Returns the key of the entry at `index`. In a string, bytes that are not valid UTF-8 become U+FFFD.
   *
   * @throws {RangeError} When there is no such entry.
   */
  keyAt(index: number): Key<K> {
    this.#table.rows.checkIndex(index);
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
    table.rows.checkIndex(index);
    return table.keyBytesAt(index);
  }

  /** Removes the entry for `key`, and returns whether there was one. The last entry takes its index. */
  delete(key: KeyInput<K>): boolean {
    const table = this.#table;
    table.rows.group.checkWritable();
    const index = table.find(key);
    if (index < 0) return false;
    table.rows.group.checkUsable();
    table.removeAt(index);
    return true;
  }

  /** Removes every entry and keeps the memory. */
  clear(): void {
    this.#table.rows.group.checkWritable();
    this.#table.clear();
  }

  /**
   * Makes room for `capacity` entries in all. The bytes of `String` keys are still allocated as they come.
   *
   * @throws {OutOfMemoryError} When the allocator refuses.
   */
  ensureCapacity(capacity: number): void {
    this.#table.ensureCapacity(checkCount("capacity", capacity, 0));
  }

  /**
   * Sorts the entries, and keeps equal ones in their order. `compare` gets two indices. The sort needs no more
   * memory, unless `compare` looks up keys in this collection. Then it takes 8 bytes for each entry.
   *
   * @example map.sort((a, b) => map.columns.value[b] - map.columns.value[a]);
   * @throws {OutOfMemoryError} When the allocator refuses those bytes. The order is then unchanged.
   */
  sort(compare: CompareIndices): void {
    this.#table.sort(compare);
  }

  /** Iterates over the keys, in the order of their indices. Entries may be added and deleted meanwhile. */
  keys(): IterableIterator<Key<K>> {
    const table = this.#table;
    return table.deletions.iterate(table.rows, (index) => table.keyAt(index) as Key<K>);
  }

  /** Frees the memory. Later use gets `ERR_DISPOSED`. Calling it again is harmless. */
  dispose(): void {
    this.#table.rows.group.dispose();
    this.#table.deletions.record(0, 0);
  }

  /** The same as `dispose()`. */
  [Symbol.dispose](): void {
    this.dispose();
  }
}
