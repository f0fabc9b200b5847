import type { Allocator, Block } from "../../allocator/allocator.ts";
import { checkIntact } from "../../allocator/blocks/block.ts";
import { lend } from "../../allocator/watcher.ts";
import { checkFunction } from "../../common/options.ts";
import { show } from "../../common/text.ts";
import { isTypedArray } from "../../platform/kinds.ts";
import { BlockGroup, capacityOf, Member } from "./block-group.ts";
import { Column } from "./column.ts";
import { type CompareIndices, sortIndices } from "./sort.ts";

/** The columns that a user sees. */
export interface Layout {
  readonly columns: readonly Column[];
  /** Whether a row is the bare number in the only column, and not an object. */
  readonly isBare: boolean;
}

/** What a hash table keeps beside those columns. */
export interface Extras {
  /** Columns that move with each row. */
  readonly keyColumns: readonly Column[];
  readonly otherMembers: readonly Member[];
  onMoved(): void;
}

/** Rows as plain data. */
export interface RowsData {
  readonly kind: string;
  readonly length: number;
  readonly isBare: boolean;
  readonly columns: Readonly<Record<string, Block>>;
}

/** The layout for a record of block types. */
export function recordLayout(subject: string, types: unknown): Layout {
  const entries = typeof types === "object" && !Array.isArray(types) ? Object.entries(types ?? {}) : [];
  if (entries.length === 0 || isTypedArray(types)) {
    const example = "{ count: Uint32Array }";
    throw new TypeError(`${subject} must name at least one column, as in ${example}, got ${show(types)}`);
  }
  const columns = entries.map(([name, type]) => {
    if (name === "__proto__") throw new TypeError(`${subject}: a column cannot be named __proto__`);
    return Column.of(`${subject}: column ${show(name)}`, name, type);
  });
  return { columns, isBare: false };
}

/** The error for data that `toBlocks` of this class did not make. */
export function notBlocksOf(owner: string, data: unknown): TypeError {
  const { kind } = Object(data);
  const got = typeof kind === "string" && kind !== owner ? `that of a ${kind}` : show(data);
  return new TypeError(`${owner}.fromBlocks: data must be the result of a ${owner}'s toBlocks(), got ${got}`);
}

/** A member over one of the blocks in `data`, which is checked to have `length` elements. */
export function borrow(owner: string, data: unknown, block: unknown, length: number, width = 1): Member {
  if (!isTypedArray(block)) throw notBlocksOf(owner, data);
  const member = Member.borrowing(block, width);
  if (block.length !== length) throw notBlocksOf(owner, data);
  return member;
}

/** The layout over the blocks in `data`. */
export function borrowedLayout(owner: string, data: RowsData): Layout {
  if (data?.kind !== owner || !Number.isInteger(data.length) || !data.columns) throw notBlocksOf(owner, data);
  const columns = Object.entries(data.columns).map(
    ([name, block]) => new Column(name, borrow(owner, data, block, data.length)),
  );
  return { columns, isBare: data.isBare };
}

/** Rows that are stored as one block for each column: all of a `MultiArrayList`, and the entries of a map. */
export class Rows {
  length = 0;
  capacity = 0;
  readonly group: BlockGroup;
  /** The members that have an element for each row. */
  readonly members: readonly Member[];
  readonly #columns: readonly Column[];
  readonly #allColumns: readonly Column[];
  /** The only column, if rows are bare numbers. */
  readonly #bare: Column | undefined;
  #record: Readonly<Record<string, Block>> | undefined;
  /** Never used. Storing the loads of `prefetch` keeps the compiler from dropping them. */
  #prefetched = 0;

  constructor(owner: string, allocator: Allocator, { columns, isBare }: Layout, extras?: Extras) {
    this.#columns = columns;
    this.#allColumns = [...columns, ...(extras?.keyColumns ?? [])];
    this.#bare = isBare ? columns[0] : undefined;
    this.members = this.#allColumns.map(({ member }) => member);
    this.group = new BlockGroup(owner, allocator, [...this.members, ...(extras?.otherMembers ?? [])], () => {
      this.#refresh();
      extras?.onMoved();
    });
    this.#refresh();
    if (this.group.isReadOnly) this.length = this.capacity;
  }

  /** The blocks by name. */
  get record(): Readonly<Record<string, Block>> {
    this.#checkReach(0);
    this.#record ??= this.#newRecord();
    return this.#record;
  }

  /** Refuses anything but the index of a row. */
  checkIndex(index: number): void {
    if (Number.isInteger(index) && index >= 0 && index < this.length) return;
    this.group.checkUsable();
    throw new RangeError(`index ${show(index)} is outside a ${this.group.owner} of length ${this.length}`);
  }

  read(index: number): unknown {
    if (this.#bare !== undefined) return this.#bare.member.block[index] ?? this.group.checkUsable();
    const row: Record<string, unknown> = {};
    for (const { name, member } of this.#columns) row[name] = member.block[index] ?? this.group.checkUsable();
    return row;
  }

  /** Checks and converts a row for `write`. It is a step of its own so that a bad row changes nothing. */
  convert(row: unknown): unknown {
    if (this.#bare !== undefined) return this.#bare.convert(row);
    return this.#columns.map((column) => {
      const value = (row as Record<string, unknown> | undefined)?.[column.name];
      if (value !== undefined) return column.convert(value);
      throw new TypeError(`${this.group.owner}: the row has no ${show(column.name)}, got ${show(row)}`);
    });
  }

  write(index: number, converted: unknown): void {
    const bare = this.#bare;
    if (bare !== undefined) {
      const block = bare.member.block as Float64Array;
      if (index >= block.length) checkIntact(block);
      block[index] = converted as number;
      return;
    }
    this.#checkReach(index);
    const columns = this.#columns;
    for (let at = 0; at < columns.length; at++) {
      (columns[at] as Column).member.block[index] = (converted as number[])[at] as number;
    }
  }

  /** Starts to load a row into the processor's cache, so that the wait overlaps with whatever comes next. */
  prefetch(index: number): void {
    const columns = this.#columns;
    for (let at = 0; at < columns.length; at++) this.#prefetched ^= (columns[at] as Column).wordAt(index);
  }

  /** Sets the user's columns to zero in one row. */
  zero(index: number): void {
    const columns = this.#columns;
    for (let at = 0; at < columns.length; at++) {
      const column = columns[at] as Column;
      if (!column.reaches(index)) this.group.checkUsable();
      column.zero(index);
    }
  }

  /** Sets the length, within the capacity. New rows are zero. */
  resize(length: number): void {
    for (const column of this.#columns) column.zeroRange(this.length, length);
    this.length = length;
  }

  /** Removes a row by moving the last one into its place. */
  swapRemove(index: number): void {
    this.length--;
    for (const column of this.#allColumns) column.copy(this.length, index);
  }

  /** Sorts the rows in place. Nothing moves until the last comparison, so `compare` may read them, or throw. */
  sort(compare: CompareIndices, ownScratch?: Int32Array): void {
    const { group, length } = this;
    checkFunction("sort: compare", compare);
    group.checkWritable();
    group.checkUsable();
    if (length < 2) return;
    const sortIn = (scratch: Int32Array): void => {
      const [order, spare] = sortIndices(length, scratch, compare);
      group.checkUsable();
      checkIntact(scratch);
      if (this.length !== length) throw new TypeError(`sort: compare must not change the ${group.owner}`);
      for (const column of this.#allColumns) column.reorder(order, spare);
    };
    if (ownScratch === undefined) group.withScratch(length * 2, sortIn);
    else sortIn(ownScratch);
  }

  /** Views without the spare capacity, so that a clone copies only the rows. */
  toData(): RowsData {
    this.group.checkUsable();
    const { length } = this;
    const columns = this.#columns.map(({ name, member }) => [name, lend(member.block, 0, length)]);
    const isBare = this.#bare !== undefined;
    return { kind: this.group.owner, length, isBare, columns: Object.fromEntries(columns) };
  }

  #newRecord(): Readonly<Record<string, Block>> {
    return Object.freeze(Object.fromEntries(this.#columns.map(({ name, member }) => [name, member.block])));
  }

  #checkReach(index: number): void {
    const columns = this.#columns;
    for (let at = 0; at < columns.length; at++) {
      if (!(columns[at] as Column).reaches(index)) this.group.checkUsable();
    }
  }

  #refresh(): void {
    for (const column of this.#allColumns) column.refresh();
    this.capacity = capacityOf(this.members);
    // Only disposal takes the capacity below the length.
    this.length = Math.min(this.length, this.capacity);
    this.#record = undefined;
  }
}
