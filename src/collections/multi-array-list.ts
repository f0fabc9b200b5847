import { type Allocator, checkAllocator } from "../allocator/allocator.ts";
import { checkCount, checkNoOptions } from "../common/options.ts";
import { NOT_CLONEABLE } from "./not-cloneable.ts";
import { recordLayout } from "./storage/column.ts";
import type { CompareIndices } from "./storage/sort.ts";
import { Table } from "./storage/table.ts";
import { borrowedLayout, READ_ONLY, type TableData } from "./storage/table-data.ts";
import type { Columns, ColumnTypes, Row } from "./types.ts";

const OWNER = "MultiArrayList";

/** A `MultiArrayList` as plain data, which can be a task's input or result. It is not a format to store. */
export interface MultiArrayListBlocks<C extends ColumnTypes> {
  readonly kind: "MultiArrayList";
  /** Never present. It carries the types to `fromBlocks`. */
  readonly types?: readonly [C];
}

/** A `MultiArrayList` that reads the blocks of another, and has no methods that change it. */
export type ReadonlyMultiArrayList<C extends ColumnTypes> = Omit<
  MultiArrayList<C>,
  | "append"
  | "set"
  | "pop"
  | "swapRemove"
  | "resize"
  | "clear"
  | "capacity"
  | "ensureCapacity"
  | "shrinkToFit"
  | "sort"
>;

/**
 * A growable list of rows of numbers, stored in an allocator column by column. It holds no memory
 * until the first append, and a refused append leaves its rows as they were.
 *
 * @example
 * using points = new MultiArrayList(allocator, { x: Float32Array, y: Float32Array });
 * points.append({ x: 1, y: 2 });
 * points.columns.y[0]; // 2
 */
export class MultiArrayList<C extends ColumnTypes> implements Iterable<Row<C>>, Disposable {
  /** @internal */
  readonly notCloneable = NOT_CLONEABLE;
  readonly #rows: Table;

  constructor(allocator: Allocator, columns: C, ...none: []) {
    checkNoOptions("MultiArrayList", none, "For a capacity, call ensureCapacity");
    if (allocator === READ_ONLY) {
      // `fromBlocks` passes its data in the place of the types.
      const data = columns as unknown as TableData;
      this.#rows = new Table(OWNER, allocator, borrowedLayout(OWNER, data));
      this.#rows.length = this.#rows.capacity = data.length;
    } else {
      checkAllocator("MultiArrayList: allocator", allocator);
      this.#rows = new Table(OWNER, allocator, recordLayout("MultiArrayList: columns", columns));
    }
  }

  /**
   * Makes a read-only list from the result of `toBlocks()`, without copying it.
   *
   * @throws {TypeError} When `data` is anything else.
   */
  static fromBlocks<C extends ColumnTypes>(data: MultiArrayListBlocks<C>): ReadonlyMultiArrayList<C> {
    return new MultiArrayList<C>(READ_ONLY, data as never);
  }

  /** The number of rows. */
  get length(): number {
    return this.#rows.length;
  }

  /** The number of rows that fit before the list must grow. */
  get capacity(): number {
    return this.#rows.capacity;
  }

  /** A typed array for each column. They may be longer than `length`, and are valid until the capacity changes. */
  get columns(): Columns<C> {
    return this.#rows.record as Columns<C>;
  }

  /**
   * Adds a row at the end. Its numbers are converted as a typed array converts them.
   *
   * @throws {OutOfMemoryError} When the list must grow and the allocator refuses.
   */
  append(row: Row<C>): void {
    const rows = this.#rows;
    const converted = rows.convert(row);
    rows.checkLive();
    // A read-only list has no spare capacity, so growing refuses it.
    if (rows.length === rows.capacity) rows.ensure(rows.length + 1, false);
    rows.write(rows.length, converted);
    rows.length++;
  }

  /**
   * Returns a copy of the row at `index`.
   *
   * @throws {RangeError} When there is no such row.
   */
  get(index: number): Row<C> {
    this.#rows.checkIndex(index);
    return this.#rows.read(index) as Row<C>;
  }

  /**
   * Replaces the row at `index`.
   *
   * @throws {RangeError} When there is no such row.
   */
  set(index: number, row: Row<C>): void {
    const rows = this.#writable();
    rows.checkIndex(index);
    rows.write(index, rows.convert(row));
  }

  /** Removes and returns the last row, or returns `undefined` if the list is empty. */
  pop(): Row<C> | undefined {
    const { length } = this.#writable();
    return length === 0 ? undefined : this.swapRemove(length - 1);
  }

  /**
   * Removes and returns the row at `index`, in constant time. The last row takes its place.
   *
   * @throws {RangeError} When there is no such row.
   */
  swapRemove(index: number): Row<C> {
    const removed = this.get(index);
    this.#writable().swapRemove(index);
    return removed;
  }

  /**
   * Sets the length. New rows are zero, and a shorter list keeps its memory.
   *
   * @throws {OutOfMemoryError} When the list must grow and the allocator refuses.
   */
  resize(length: number): void {
    this.#rows.setLength(checkCount("length", length, 0));
  }

  /** Removes every row and keeps the memory. */
  clear(): void {
    this.#writable().length = 0;
  }

  /**
   * Makes room for `capacity` rows in all, so that appends up to there cannot fail.
   *
   * @throws {OutOfMemoryError} When the allocator refuses.
   */
  ensureCapacity(capacity: number): void {
    this.#rows.ensure(checkCount("capacity", capacity, 0), true);
  }

  /** Gives its spare capacity back, as far as the allocator can take it. That moves the columns. */
  shrinkToFit(): void {
    this.#rows.shrinkToFit();
  }

  /**
   * Sorts the rows, and keeps equal ones in their order. `compare` gets two indices.
   *
   * `compare` may read the list, but not change it. If it throws, the order is unchanged.
   *
   * @example points.sort((a, b) => points.columns.x[a] - points.columns.x[b]);
   * @throws {OutOfMemoryError} When the allocator refuses the 8 bytes for each row that the sort needs.
   */
  sort(compare: CompareIndices): void {
    this.#rows.sort(compare);
  }

  /** Iterates over copies of the rows, first to last. */
  *[Symbol.iterator](): IterableIterator<Row<C>> {
    for (let index = 0; index < this.length; index++) yield this.get(index);
  }

  /**
   * Returns the list as plain data for `MultiArrayList.fromBlocks`, to be a task's input or result. The data is
   * views of the list's own blocks, so do not change or dispose the list while the data is in use.
   */
  toBlocks(): MultiArrayListBlocks<C> {
    return this.#rows.toData() as MultiArrayListBlocks<C>;
  }

  /** Frees the memory. Later use gets `ERR_DISPOSED`. Calling it again is harmless. */
  dispose(): void {
    this.#rows.dispose();
  }

  /** The same as `dispose()`. */
  [Symbol.dispose](): void {
    this.dispose();
  }

  #writable(): Table {
    this.#rows.checkWritable();
    return this.#rows;
  }
}
