import { type Allocator, checkAllocator } from "../allocator/allocator.ts";
import { checkNoOptions } from "../common/options.ts";
import type { HashTable } from "./hash/hash-table.ts";
import { KeyedCollection, type NotReadonly, tableOf } from "./hash/keyed-collection.ts";
import { isRange } from "./range.ts";
import { READ_ONLY } from "./storage/table-data.ts";
import type { Key, KeyBytes, KeyInput, KeyType } from "./types.ts";

/** A `HashSet` as plain data, which can be a task's input or result. It is not a format to store. */
export interface HashSetBlocks<K extends KeyType> {
  readonly kind: "HashSet";
  /** Never present. It carries the type to `fromBlocks`. */
  readonly types?: readonly [K];
}

/** A `HashSet` that reads the blocks of another, and has no methods that change it. */
export type ReadonlyHashSet<K extends KeyType> = Omit<HashSet<K>, NotReadonly>;

/**
 * A set of numbers or strings that keeps them in an allocator. It is a `HashMap` without values. Each key has
 * an index, which changes only by `delete` or `sort`, so it also serves as a table of interned strings.
 *
 * @example
 * using names = new HashSet(allocator, String);
 * const id = names.getOrPut("Oslo");
 * names.keyAt(id); // "Oslo"
 */
export class HashSet<K extends KeyType> extends KeyedCollection<K> implements Iterable<Key<K>> {
  readonly #table: HashTable;

  constructor(allocator: Allocator, key: K, ...none: []) {
    checkNoOptions("HashSet", none, "For a capacity, call ensureCapacity");
    if (allocator !== READ_ONLY) checkAllocator("HashSet: allocator", allocator);
    const table = tableOf("HashSet", allocator, key, { fields: [], isBare: false });
    super(table);
    this.#table = table;
  }

  /**
   * Makes a read-only set from the result of `toBlocks()`, without copying it.
   *
   * @throws {TypeError} When `data` is anything else.
   */
  static fromBlocks<K extends KeyType>(data: HashSetBlocks<K>): ReadonlyHashSet<K> {
    return new HashSet<K>(READ_ONLY, data as never);
  }

  /** Adds the `String` key in the bytes from `start` to `end`, unless the set has it. */
  add(bytes: KeyBytes<K>, start: number, end: number): this;
  /**
   * Adds `key`, unless the set has it.
   *
   * @throws {OutOfMemoryError} When the set must grow and the allocator refuses.
   * @throws {RangeError} When the key type cannot hold the number, or the string has a lone surrogate.
   */
  add(key: KeyInput<K>): this;
  add(key: KeyInput<K>, start?: number, end?: number): this {
    if (isRange(start, end)) this.getOrPut(key, start, end);
    else this.getOrPut(key);
    return this;
  }

  /** Iterates over the keys, as `keys()` does. */
  values(): IterableIterator<Key<K>> {
    return this.keys();
  }

  /** Iterates over the keys, in the order of their indices. */
  [Symbol.iterator](): IterableIterator<Key<K>> {
    return this.keys();
  }

  /**
   * Returns the set as plain data for `HashSet.fromBlocks`, to be a task's input or result. The data is views of
   * the set's own blocks, so do not change or dispose the set while the data is in use.
   */
  toBlocks(): HashSetBlocks<K> {
    return this.#table.toData() as HashSetBlocks<K>;
  }
}
