import type { Block } from "../../allocator/allocator.ts";
import { newBlock } from "../../allocator/blocks/block.ts";
import { show } from "../../common/text.ts";
import { typedArrayName } from "../../platform/kinds.ts";
import type { Column } from "../storage/column.ts";
import { isLess, mergeSort } from "../storage/sort.ts";
import { FLOAT, hashCell, SIGNED, UNSIGNED } from "./hash.ts";
import { HashTable, type HashTableOptions } from "./hash-table.ts";

/** Equality as in a `Map`: NaN equals itself, and -0 equals 0. */
function isSameKey(a: unknown, b: unknown): boolean {
  return a === b || (Number.isNaN(a) && Number.isNaN(b));
}

/** A table whose keys are the elements of one column. */
export class NumberTable extends HashTable {
  constructor(options: HashTableOptions, keys: Column) {
    super(options, 2, keys);
  }

  locate(key: unknown, isInserting: boolean): number {
    if (typeof key !== "number") return this.#locateOther(key, isInserting);
    // As an argument, a large number would be boxed on the heap. Adding 0 turns -0 into 0.
    FLOAT[0] = key + 0;
    return this.#search(FLOAT, isInserting);
  }

  keyAt(index: number): unknown {
    return this.keyColumn.view[index] ?? this.checkUsable();
  }

  protected hashAt(index: number): number {
    const { view, isBig } = this.keyColumn;
    const cell = isBig ? SIGNED : FLOAT;
    cell[0] = view[index] as number;
    return hashCell(cell, this.seed);
  }

  protected keyBlocks(): Block[] {
    return [this.keyColumn.lend(this.length)];
  }

  protected sortKeys(order: Int32Array, spare: Int32Array): [Int32Array, Int32Array] {
    const keys = this.keyColumn.view;
    return mergeSort(order, spare, (a, b) => (isLess(keys[b] as number, keys[a] as number) ? 1 : 0));
  }

  #locateOther(key: unknown, isInserting: boolean): number {
    if (typeof key === "bigint" && this.keyColumn.isBig) {
      const cell = key < 0n ? SIGNED : UNSIGNED;
      cell[0] = key;
      if (cell[0] === key) return this.#search(cell, isInserting);
    }
    if (isInserting) throw this.#refusal(key);
    return -1;
  }

  /** The key is the one element of `cell`. */
  #search(cell: Block, isInserting: boolean): number {
    const { slots, indexBits } = this;
    const hash = hashCell(cell, this.seed);
    const count = slots.length;
    const tag = hash << indexBits;
    let slot = this.homeSlot(hash);
    for (let left = count; left > 0; left--) {
      const content = slots[slot] as number;
      if (content === 0) return isInserting ? this.#insert(cell, slot, tag) : -1;
      const position = content ^ tag;
      if (position >>> indexBits === 0 && this.#hasKeyAt(position - 1, cell)) return position - 1;
      slot = slot + 1 < count ? slot + 1 : 0;
    }
    const key = cell[0];
    if (this.shouldSearchAgain()) return this.locate(key, isInserting);
    return isInserting ? this.#growAndInsert(key) : -1;
  }

  #hasKeyAt(index: number, cell: Block): boolean {
    return this.keyColumn.view[index] === cell[0] || isSameKey(this.keyAt(index), cell[0]);
  }

  #insert(cell: Block, slot: number, tag: number): number {
    const { length, keyColumn } = this;
    if (length === this.capacity || keyColumn.isBig === (cell === FLOAT)) return this.#growAndInsert(cell[0]);
    keyColumn.view[length] = cell[0] as number;
    if (!this.#hasKeyAt(length, cell)) throw this.#refusal(cell[0]);
    this.slots[slot] = tag | (length + 1);
    return this.length++;
  }

  #growAndInsert(key: unknown): number {
    const { type } = this.keyColumn;
    if (!this.#isOfKeyType(key)) throw this.#refusal(key);
    // A key that will be refused takes no memory.
    if (type !== Float64Array) {
      const trial = newBlock(type, 1);
      trial[0] = key as number;
      if (!isSameKey(trial[0], key)) throw this.#refusal(key);
    }
    this.growRows();
    return this.locate(key, true);
  }

  #isOfKeyType(key: unknown): boolean {
    return this.keyColumn.isBig ? typeof key === "bigint" : typeof key === "number";
  }

  #refusal(key: unknown): Error {
    const { owner, keyColumn } = this;
    if (this.#isOfKeyType(key)) {
      const name = typedArrayName(newBlock(keyColumn.type, 0));
      return new RangeError(`${owner}: a ${name} cannot hold the key ${show(key)}`);
    }
    return new TypeError(
      `${owner}: key must be a ${keyColumn.isBig ? "bigint" : "number"}, got ${show(key)}`,
    );
  }
}
