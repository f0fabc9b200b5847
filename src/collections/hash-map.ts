import type { Allocator } from "../allocator/allocator.ts";
import { checkNoOptions } from "../common/options.ts";
import { READ_ONLY } from "./parts/block-group.ts";
import { Column } from "./parts/column.ts";
import { KeyedCollection, type Mutator, tableOf } from "./parts/keyed-collection.ts";
import { type Layout, recordLayout } from "./parts/rows.ts";
import type { Table } from "./parts/table.ts";
import type { Columns, Key, KeyInput, KeyType, Row, ValueType } from "./parts/types.ts";

/** A `HashMap` as plain data, which can be a task's input or result. It is not a format to store. */
export interface HashMapBlocks<K extends KeyType, V extends ValueType> {
  readonly kind: "HashMap";
  /** Never present. It carries the types to `fromBlocks`. */
  readonly types?: readonly [K, V];
}

/** A `HashMap` that reads the blocks of another, and has no methods that change it. */
export type ReadonlyHashMap<K extends KeyType, V extends ValueType> = Omit<HashMap<K, V>, Mutator>;

function layoutOf(value: unknown): Layout {
  if (typeof value !== "function") return recordLayout("HashMap: Value", value);
  return { columns: [Column.of("HashMap: Value", "value", value)], isBare: true };
}

/**
 * A hash map that keeps its keys and values in an allocator. Keys are numbers of one block type, or strings.
 * Values are one number, or a record of numbers.
 *
 * Each entry has an index, in order of insertion until a `delete` moves the last entry into the gap. The map
 * holds no memory until the first insertion, and a refused insertion leaves its entries as they were. For a
 * few thousand entries that no cap needs to count, a `Map` is faster.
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
  readonly #table: Table;

  constructor(allocator: Allocator, key: K, value: V, ...none: []) {
    checkNoOptions("HashMap", none, "For a capacity, call ensureCapacity");
    const table = tableOf("HashMap", allocator, key, () => layoutOf(value));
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
    return new HashMap<K, V>(READ_ONLY, data as never, undefined as never);
  }

  /**
   * The blocks that hold the values, by name. They may be longer than `size`, and are valid only until the next
   * insertion. So `map.columns.count[map.getOrPut(key)]++` can write to a freed block: get the index first.
   */
  get columns(): Columns<V> {
    return this.#table.rows.record as Columns<V>;
  }

  /** Returns the value for `key`, or `undefined` if there is none. A record is a copy. */
  get(key: KeyInput<K>): Row<V> | undefined {
    const index = this.#table.find(key);
    return index < 0 ? undefined : (this.#table.rows.read(index) as Row<V>);
  }

  /**
   * Sets the value for `key`. Numbers are converted as a typed array converts them.
   *
   * @throws {OutOfMemoryError} When the map must grow and the allocator refuses.
   * @throws {RangeError} When the key type cannot hold the number, or the string has a lone surrogate.
   */
  set(key: KeyInput<K>, value: Row<V>): this {
    const { rows } = this.#table;
    rows.group.checkWritable();
    const converted = rows.convert(value);
    rows.write(this.#table.getOrPut(key), converted);
    return this;
  }

  /** Iterates over the values, in the order of their indices. */
  values(): IterableIterator<Row<V>> {
    const { rows, deletions } = this.#table;
    return deletions.iterate(rows, (index) => rows.read(index) as Row<V>);
  }

  /** Iterates over `[key, value]` pairs, in the order of their indices. */
  [Symbol.iterator](): IterableIterator<[Key<K>, Row<V>]> {
    const table = this.#table;
    return table.deletions.iterate(table.rows, (index) => [
      table.keyAt(index) as Key<K>,
      table.rows.read(index) as Row<V>,
    ]);
  }

  /**
   * Returns the map as plain data for `HashMap.fromBlocks`, to be a task's input or result. The data is views of
   * the map's own blocks, so do not change or dispose the map while the data is in use.
   */
  toBlocks(): HashMapBlocks<K, V> {
    return this.#table.toData() as HashMapBlocks<K, V>;
  }
}
