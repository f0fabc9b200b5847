import type { Allocator, Block } from "../../allocator/allocator.ts";
import { checkIntact, isWorthRetrying, UNZEROED } from "../../allocator/blocks/block.ts";
import { mayBeEmptied } from "../../allocator/blocks/growth.ts";
import { OVER_BLOCK_LIMIT } from "../../allocator/capped/quota.ts";
import { chargeThrough } from "../../allocator/charge.ts";
import type { OutOfMemoryError } from "../../common/errors.ts";
import { checkFunction } from "../../common/options.ts";
import { show } from "../../common/text.ts";
import { forEachDespiteFailures } from "../../internal/dispose.ts";
import type { Column, Layout } from "./column.ts";
import { ColumnGroup } from "./column-group.ts";
import { FIRST_BLOCK_BYTES, Growable, shortfallBytes } from "./growable.ts";
import { type CompareIndices, mergeSort } from "./sort.ts";
import { READ_ONLY, type TableData } from "./table-data.ts";

/** How many rows a first block has, unless it is given a capacity. */
export const FIRST_CAPACITY = 16;

function isSmallStep(from: number, to: number): boolean {
  return to <= from * 1.02 + 1;
}

/** Whether a refusal is for another cause than a total that is used up. */
function isAboutBlockSize(refusal: unknown): boolean {
  return !(refusal as OutOfMemoryError).used || shortfallBytes(refusal) === 0;
}

/**
 * Rows of numbers that are stored column by column: all of a `MultiArrayList`, and the entries of a map. The columns
 * share one block, so growing is one step that works or fails. Only an allocator that refuses a block of that size
 * makes them move to blocks of their own.
 */
export class Table extends Growable {
  length = 0;
  readonly isReadOnly: boolean;
  /** The only field, if rows are bare numbers. */
  readonly bare: Column | undefined;
  protected readonly fields: readonly Column[];
  readonly #columns: readonly Column[];
  /** Empty while the table holds no memory. */
  #groups: ColumnGroup[] = [];
  #record: Readonly<Record<string, Block>> | undefined;

  /** `columns` are the layout's fields and a subclass's own. */
  constructor(owner: string, allocator: Allocator, { fields, isBare }: Layout, columns = fields) {
    super(owner, allocator);
    this.isReadOnly = allocator === READ_ONLY;
    this.bare = isBare ? fields[0] : undefined;
    this.fields = fields;
    this.#columns = columns;
  }

  get unitBytes(): number {
    let bytes = 0;
    for (const column of this.#columns) bytes += column.elementBytes * column.perRow;
    return bytes;
  }

  protected get firstBlock(): Block {
    const { view, block } = this.#columns[0] as Column;
    return this.isReadOnly ? view : block;
  }

  /** The fields by name. */
  get record(): Readonly<Record<string, Block>> {
    this.#checkReach(0);
    this.#record ??= this.#lendFields();
    return this.#record;
  }

  override checkUsable(): void {
    super.checkUsable();
    if (this.capacity > 0) for (const column of this.#columns) checkIntact(column.view);
  }

  /** Throws if the collection came from `fromBlocks`. */
  checkWritable(): void {
    if (this.isReadOnly) throw new TypeError(`This ${this.owner} is read-only: it was made by fromBlocks`);
  }

  /** Refuses anything but the index of a row. */
  checkIndex(index: number): void {
    this.checkLive();
    if (Number.isInteger(index) && index >= 0 && index < this.length) return;
    this.checkUsable();
    throw new RangeError(`index ${show(index)} is outside a ${this.owner} of length ${this.length}`);
  }

  /** Makes room for `needed` rows in all. With `isExact`, a first block has no spare capacity. */
  ensure(needed: number, isExact: boolean): void {
    this.checkWritable();
    this.checkUsable();
    if (needed <= this.capacity) return;
    const first = isExact ? 0 : Math.max(FIRST_CAPACITY, Math.ceil(FIRST_BLOCK_BYTES / this.unitBytes));
    this.grow(needed, Math.max(this.capacity * 2, first));
  }

  shrinkToFit(): void {
    this.checkWritable();
    this.shrink(this.length);
  }

  read(index: number): unknown {
    if (this.bare !== undefined) return this.bare.view[index] ?? this.checkUsable();
    const row: Record<string, unknown> = {};
    for (const { name, view } of this.fields) row[name] = view[index] ?? this.checkUsable();
    return row;
  }

  /** Checks and converts a row for `write`. It is a step of its own so that a bad row changes nothing. */
  convert(row: unknown): unknown {
    return this.bare === undefined ? this.#convertRecord(row) : this.bare.convert(row);
  }

  write(index: number, converted: unknown): void {
    const { bare } = this;
    if (bare === undefined) this.#writeRecord(index, converted as number[]);
    else if (index < bare.view.length) bare.view[index] = converted as number;
    else this.checkUsable();
  }

  /** Sets the fields of one row to zero. */
  zero(index: number): void {
    const fields = this.fields;
    for (let at = 0; at < fields.length; at++) {
      const { view, isBig } = fields[at] as Column;
      if (index >= view.length) this.checkUsable();
      if (isBig) view[index] = 0n;
      else view[index] = 0;
    }
  }

  /** Sets the length. New rows are zero. */
  setLength(length: number): void {
    this.ensure(length, true);
    for (const { view, isBig } of this.fields) {
      if (length > this.length) view.fill((isBig ? 0n : 0) as never, this.length, length);
    }
    this.length = length;
  }

  /** Removes a row by moving the last one into its place. */
  swapRemove(index: number): void {
    const last = --this.length;
    for (const { view } of this.fields) view[index] = view[last] as number;
  }

  /** Sorts the rows in place. Nothing moves until the last comparison, so `compare` may read them, or throw. */
  sort(compare: CompareIndices): void {
    checkFunction("sort: compare", compare);
    this.checkWritable();
    this.checkUsable();
    const { length } = this;
    if (length < 2) return;
    // An allocation there could empty a column that `compare` has kept, and it would see no order.
    const isOnHeap = mayBeEmptied((this.#columns[0] as Column).view);
    const held = isOnHeap ? chargeThrough(this.allocator, length * 8) : undefined;
    const scratch = held
      ? new Int32Array(length * 2)
      : this.allocator.alloc(Int32Array, length * 2, UNZEROED);
    try {
      this.refresh();
      const [order, spare] = mergeSort(scratch.subarray(0, length), scratch.subarray(length), compare);
      this.checkUsable();
      checkIntact(scratch);
      if (this.length !== length) throw new TypeError(`sort: compare must not change the ${this.owner}`);
      this.reorder(order, spare);
    } finally {
      if (held) held.dispose();
      else this.allocator.free(scratch);
    }
  }

  /** Views without the spare capacity, so that a clone copies only the rows. */
  toData(): TableData {
    this.checkUsable();
    const { owner, length } = this;
    return { kind: owner, length, isBare: this.bare !== undefined, columns: this.#lendFields(length) };
  }

  /** Whether any of its columns is in `buffer`. */
  protected liesIn(buffer: ArrayBufferLike): boolean {
    return this.#columns.some(({ block }) => block.buffer === buffer);
  }

  /** Moves the row at `order[index]` to `index`. */
  protected reorder(order: Int32Array, spare: Int32Array): void {
    for (const field of this.fields) field.reorder(order, spare);
  }

  protected resize(capacity: number): void {
    if (capacity === 0) this.#free();
    else this.#resizeGroups(capacity);
  }

  /** Follows the columns to their new places. Call it after any allocation, which may grow a WebAssembly memory. */
  refresh(): void {
    let capacity = 0;
    for (const group of this.#groups) {
      group.refresh();
      if (capacity === 0 || group.capacity < capacity) capacity = group.capacity;
    }
    this.capacity = capacity;
    this.#record = undefined;
  }

  #resizeGroups(capacity: number): void {
    const old = this.capacity;
    if (old === 0) this.#groups = [new ColumnGroup(this, this.#columns)];
    try {
      // A group that is split off joins the end of the list, and gets its turn.
      for (const group of this.#groups) this.#resizeGroup(group, capacity);
    } catch (error) {
      // Groups that have grown keep a small step, so that being refused again copies nothing.
      if (old === 0) this.#free();
      else if (!isSmallStep(old, capacity))
        for (const group of this.#groups.toReversed()) group.shrink(old, this.length);
      throw error;
    } finally {
      this.refresh();
    }
  }

  #resizeGroup(group: ColumnGroup, capacity: number): void {
    if (capacity < group.capacity) group.shrink(capacity, this.length);
    while (capacity > group.capacity) {
      try {
        group.grow(capacity, this.length);
      } catch (refusal) {
        if (!isWorthRetrying(refusal)) throw refusal;
        // Even where a total is short, smaller blocks may fit its gaps. That is the last thing to try.
        const isWorthSplitting = isAboutBlockSize(refusal) || isSmallStep(group.capacity, capacity);
        if (!isWorthSplitting || !group.splitOff(this.#groups)) throw refusal;
        // All of them now, since a total beside the limit may have no room for a copy later.
        if (OVER_BLOCK_LIMIT in (refusal as Error)) while (group.splitOff(this.#groups));
      }
    }
  }

  #free(): void {
    const groups = this.#groups;
    this.#groups = [];
    this.length = 0;
    for (const column of this.#columns) column.clear();
    this.refresh();
    // Last first, since that is the order in which an arena can take memory back.
    forEachDespiteFailures(groups.reverse(), `disposing a ${this.owner}`, ({ memory }) => memory.resize(0));
  }

  #convertRecord(row: unknown): unknown[] {
    return this.fields.map((field) => {
      const value = (row as Record<string, unknown> | undefined)?.[field.name];
      if (value !== undefined) return field.convert(value);
      throw new TypeError(`${this.owner}: the row has no ${show(field.name)}, got ${show(row)}`);
    });
  }

  #writeRecord(index: number, converted: number[]): void {
    this.#checkReach(index);
    const fields = this.fields;
    for (let at = 0; at < fields.length; at++) (fields[at] as Column).view[index] = converted[at] as number;
  }

  #lendFields(length?: number): Readonly<Record<string, Block>> {
    const record: Record<string, Block> = {};
    for (const field of this.fields) record[field.name] = field.lend(length);
    return Object.freeze(record);
  }

  /** An emptied view has no elements. */
  #checkReach(index: number): void {
    const fields = this.fields;
    for (let at = 0; at < fields.length; at++) {
      if (index >= (fields[at] as Column).view.length) this.checkUsable();
    }
  }
}
