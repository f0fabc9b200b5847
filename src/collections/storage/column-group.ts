import type { AllocOptions } from "../../allocator/allocator.ts";
import { ANY_TYPE_ALIGNMENT, isWorthRetrying, viewOf } from "../../allocator/blocks/block.ts";
import type { Column } from "./column.ts";
import type { Growable } from "./growable.ts";
import { GrowableBlock, NO_BYTES } from "./growable-block.ts";

const ALIGNED: AllocOptions = /* @__PURE__ */ Object.freeze({ alignment: ANY_TYPE_ALIGNMENT, zero: false });

/** Columns that lie one after another in one block. Those with the widest elements come first, so none needs padding. */
export class ColumnGroup {
  readonly memory: GrowableBlock<Uint8Array>;
  readonly columns: Column[];
  capacity = 0;

  constructor(table: Growable, columns: readonly Column[]) {
    this.memory = new GrowableBlock(table, table.allocator, Uint8Array, ALIGNED);
    const sorted = columns.slice();
    let at = 0;
    for (let size = ANY_TYPE_ALIGNMENT; at < sorted.length; size >>= 1) {
      for (const column of columns) if (column.elementBytes === size) sorted[at++] = column;
    }
    this.columns = sorted;
  }

  /** Takes exactly this capacity and keeps the first `length` rows. If the allocator refuses, nothing changes. */
  grow(capacity: number, length: number): void {
    this.memory.resize(this.#offsetOf(this.columns.length, capacity));
    this.#move(capacity, length);
  }

  /** Gives back the capacity beyond `capacity`, if the allocator can take it. */
  shrink(capacity: number, length: number): void {
    const { memory, capacity: old } = this;
    if (capacity >= old) return;
    const bytes = this.#offsetOf(this.columns.length, capacity);
    this.#move(capacity, length);
    try {
      memory.shrink(bytes);
    } finally {
      if (memory.capacity > bytes) this.#move(old, length);
    }
  }

  /** Moves the last column to a block of its own, whose group joins `groups`. Returns whether there was room. */
  splitOff(groups: ColumnGroup[]): boolean {
    const { memory, capacity, columns } = this;
    const last = columns.length - 1;
    if (last === 0) return false;
    const start = this.#offsetOf(last, capacity);
    const group = new ColumnGroup(memory.whole, columns.slice(last));
    try {
      group.grow(capacity, 0);
    } catch (error) {
      if (isWorthRetrying(error)) return false;
      throw error;
    }
    memory.recover();
    group.memory.block.set(memory.block.subarray(start, start + group.memory.capacity));
    columns.pop();
    groups.push(group);
    memory.shrink(start);
    return true;
  }

  /** Points each column at its part of the block, as that is now. */
  refresh(): void {
    const { capacity, memory } = this;
    memory.recover();
    const { block } = memory;
    const { buffer } = block;
    let offset = block.byteOffset;
    for (const column of this.columns) {
      const length = column.lengthAt(capacity);
      if (column.block !== block) {
        column.view = length === 0 ? NO_BYTES : viewOf(column.type, buffer, offset, length);
        column.block = block;
        column.offset = offset - block.byteOffset;
      }
      offset += length * column.elementBytes;
    }
  }

  #offsetOf(index: number, capacity: number): number {
    let offset = 0;
    for (let at = 0; at < index; at++) {
      const column = this.columns[at] as Column;
      offset += column.lengthAt(capacity) * column.elementBytes;
    }
    return offset;
  }

  /** Moves `length` rows to their places for another capacity, in an order that overwrites none. */
  #move(to: number, length: number): void {
    const { columns, capacity: from } = this;
    this.memory.recover();
    for (let step = 1; step < columns.length && length > 0; step++) {
      const index = to > from ? columns.length - step : step;
      const start = this.#offsetOf(index, from);
      const bytes = length * (columns[index] as Column).elementBytes;
      this.memory.block.copyWithin(this.#offsetOf(index, to), start, start + bytes);
    }
    for (const column of columns) column.clear();
    this.capacity = to;
  }
}
