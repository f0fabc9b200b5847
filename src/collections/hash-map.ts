import { type Allocator, checkAllocator } from "../allocator/allocator.ts";
import { checkNoOptions } from "../common/options.ts";
import type { HashTable } from "./hash/hash-table.ts";
import { findIn, KeyedCollection, type NotReadonly, tableOf } from "./hash/keyed-collection.ts";
import { isRange, rangeRefused } from "./range.ts";
import { Column, isBlockType, type Layout, notBlockType, recordLayout } from "./storage/column.ts";
import { READ_ONLY } from "./storage/table-data.ts";
import type { Amount, Columns, Key, KeyBytes, KeyInput, KeyType, Row, ValueType } from "./types.ts";

const USE_GET_OR_PUT = "Call getOrPut(bytes, start, end), and then write to columns";

/** A `HashMap` as plain data, which can be a task's input or result. It is not a format to store. */
export interface HashMapBlocks<K extends KeyType, V extends ValueType> {
  readonly kind: "HashMap";
  /** Never present. It carries the types to `fromBlocks`. */
  readonly types?: readonly [K, V];
}

/** A `HashMap` that reads the blocks of another, and has no methods that change it. */
export type ReadonlyHashMap<K extends KeyType, V extends ValueType> = Omit<HashMap<K, V>, NotReadonly>;

function layoutOf(value: unknown): Layout {
  if (isBlockType(value)) return { fields: [new Column("value", value)], isBare: true };
  if (typeof value === "function") throw notBlockType("HashMap: Value", value);
  return recordLayout("HashMap: Value", value);
}

/**
 * A hash map that keeps its keys and values in an allocator. Keys are numbers of one block type, or strings.
 * Values are one number, or a record of numbers.
 *
 * Each entry has an index, in order of insertion until a `delete` moves the last entry into the gap. The map
 * holds no memory until the first insertion, and a refused insertion leaves its entries as they were. For a
 * few hundred entries that no cap needs to count, a `Map` is faster.
 *
 * - It holds at most 2^30 - 1 entries, and 4 GiB of string keys. On Node 20, a column has at most 4 GiB. The
 *   columns share one block, and string keys have a second.
 * - A key of the wrong type, or a string with a lone surrogate, is never found, and inserting it throws. Bytes need
 *   not be valid UTF-8.
 * - The hash has a random seed, so keys with a pattern cost about what random ones do. It is not cryptographic.
 * - Near a cap, operations keep their amortized cost. For that, a map that has just made several tiny growths may
 *   be refused with a 64th of its size left. It also keeps a 256th of its string keys' room free. If it gives that
 *   up to fit `maxBlockBytes`, it may refuse a key that would fit once the gaps of deleted keys were closed.
 * - A string key is briefly copied to the heap if the map grows for it, and it has at most 64 KiB or lies in the
 *   map's own buffer or a WebAssembly heap. So is a string of over 1,365 characters, if the map has held a key as
 *   long.
 * - Using a block that was transferred is a `TypeError`. So is a `start` and an `end` for `set` or `increment`.
 *
 * @example
 * using hits = new HashMap(allocator, String, { count: Uint32Array, bytes: Float64Array });
 * const index = hits.getOrPut("/home");
 * hits.columns.count[index]++;
 */
export class HashMap<K extends KeyType, V extends ValueType>
  extends KeyedCollection<K>
  implements Iterable<[Key<K>, Row<V>]>
{
  readonly #table: HashTable;

  constructor(allocator: Allocator, key: K, value: V, ...none: []) {
    checkNoOptions("HashMap", none, "For a capacity, call ensureCapacity");
    if (allocator !== READ_ONLY) checkAllocator("HashMap: allocator", allocator);
    const table = tableOf("HashMap", allocator, key, layoutOf(value));
    super(table);
    this.#table = table;
  }

  /**
   * Makes a read-only map from the result of `toBlocks()`, without copying it.
   *
   * @throws {TypeError} When `data` is anything else.
   */
  static fromBlocks<K extends KeyType, V extends ValueType>(
    data: HashMapBlocks<K, V>,
  ): ReadonlyHashMap<K, V> {
    return new HashMap<K, V>(READ_ONLY, data as never, Uint8Array as never);
  }

  /**
   * The values, as a typed array for each field. They may be longer than `size`, and are valid only until the next
   * insertion. So `map.columns.count[map.getOrPut(key)]++` can write to a freed block: get the index first.
   */
  get columns(): Columns<V> {
    return this.#table.record as Columns<V>;
  }

  /** Returns the value for the `String` key in the bytes from `start` to `end`, or `undefined` if there is none. */
  get(bytes: KeyBytes<K>, start: number, end: number): Row<V> | undefined;
  /** Returns the value for `key`, or `undefined` if there is none. A record is a copy. */
  get(key: KeyInput<K>): Row<V> | undefined;
  get(key: unknown, start?: number, end?: number): unknown {
    const index = findIn(this.#table, key, start, end);
    return index < 0 ? undefined : this.#table.read(index);
  }

  /**
   * Sets the value for `key`. Numbers are converted as a typed array converts them.
   *
   * @throws {OutOfMemoryError} When the map must grow and the allocator refuses.
   * @throws {RangeError} When the key type cannot hold the number, or the string has a lone surrogate.
   */
  set(key: KeyInput<K>, value: Row<V>): this;
  set(key: unknown, value: unknown, end?: unknown): this {
    const table = this.#table;
    table.checkWritable();
    if (isRange(value, end) && typeof key === "object") throw rangeRefused("set", USE_GET_OR_PUT);
    const converted = table.convert(value);
    table.write(table.locate(key, true), converted);
    return this;
  }

  /**
   * Adds `amount`, by default 1, to the value for `key`, and returns the new value. A new key starts at zero. The
   * sum is converted as a typed array converts it. It is only for a map with one value type.
   *
   * @example for (const word of words) counts.increment(word);
   * @throws {OutOfMemoryError} When the map must grow and the allocator refuses.
   * @throws {RangeError} When the key type cannot hold the number, or the string has a lone surrogate.
   */
  increment(key: KeyInput<K>, ...amount: Amount<V>): Row<V>;
  increment(key: unknown, amount?: unknown, end?: unknown): unknown {
    const table = this.#table;
    const { bare } = table;
    table.checkWritable();
    if (bare === undefined)
      throw new TypeError("increment: the values are records. Use getOrPut and columns");
    if (isRange(amount, end)) throw rangeRefused("increment", USE_GET_OR_PUT);
    const converted = amount === undefined ? (bare.isBig ? 1n : 1) : bare.convert(amount);
    const index = table.getOrPut(key);
    table.write(index, (table.read(index) as number) + (converted as number));
    return table.read(index);
  }

  /** Iterates over the values, in the order of their indices. */
  values(): IterableIterator<Row<V>> {
    const table = this.#table;
    return table.iterate((index) => table.read(index) as Row<V>);
  }

  /** Iterates over `[key, value]` pairs, as the map itself does. */
  entries(): IterableIterator<[Key<K>, Row<V>]> {
    return this[Symbol.iterator]();
  }

  /** Iterates over `[key, value]` pairs, in the order of their indices. */
  [Symbol.iterator](): IterableIterator<[Key<K>, Row<V>]> {
    const table = this.#table;
    return table.iterate((index) => [table.keyAt(index) as Key<K>, table.read(index) as Row<V>]);
  }

  /**
   * Returns the map as plain data for `HashMap.fromBlocks`, to be a task's input or result. The data is views of
   * the map's own blocks, so do not change or dispose the map while the data is in use.
   */
  toBlocks(): HashMapBlocks<K, V> {
    return this.#table.toData() as HashMapBlocks<K, V>;
  }
}
