import type { Block } from "../../allocator/allocator.ts";
import { newBlock } from "../../allocator/blocks/block.ts";
import { show } from "../../common/text.ts";
import { typedArrayName } from "../../platform/kinds.ts";
import type { Column } from "../storage/column.ts";
import { isLess, mergeSort } from "../storage/sort.ts";
import { hashNumber } from "./hash.ts";
import { HashTable, type HashTableOptions } from "./hash-table.ts";

/** Equality as in a `Map`: NaN equals itself, and -0 equals 0. */
function isSameKey(a: unknown, b: unknown): boolean {
  return a === b || (Number.isNaN(a) && Number.isNaN(b));
}

/** A table whose keys are the elements of one column. */
export class NumberTable extends HashTable {
  constructor(options: HashTableOptions, keys: Column) {
    super(options, 2, [keys]);
  }

  find(key: unknown): number {
    return this.#isOfKeyType(key) ? this.#search(key, hashNumber(key, this.seed)) : -1;
  }

  getOrPut(key: unknown): number {
    if (!this.#isOfKeyType(key)) throw this.#refusal(key);
    const hash = hashNumber(key, this.seed);
    const found = this.#search(key, hash);
    return found >= 0 ? found : this.#insert(key, hash, ~found);
  }

  keyAt(index: number): unknown {
    return this.keyColumn.view[index] ?? this.checkUsable();
  }

  protected hashAt(index: number): number {
    return hashNumber(this.keyColumn.view[index] as number, this.seed);
  }

  protected keyBlocks(): Block[] {
    return [this.keyColumn.lend(this.length)];
  }

  protected sortKeys(order: Int32Array, spare: Int32Array): [Int32Array, Int32Array] {
    const keys = this.keyColumn.view;
    return mergeSort(order, spare, (a, b) => (isLess(keys[b] as number, keys[a] as number) ? 1 : 0));
  }

  #isOfKeyType(key: unknown): key is number | bigint {
    return this.keyColumn.isBig ? typeof key === "bigint" : typeof key === "number";
  }

  /** The key's index, or `~slot` of the empty slot that ended the search. */
  #search(key: number | bigint, hash: number): number {
    if (this.slots.length === 0 && !this.restoreSlots()) return -1;
    const { slots, indexBits } = this;
    const tag = hash << indexBits;
    const first = this.homeSlot(hash);
    for (let slot = first; ; slot = this.nextSlot(slot, first)) {
      const content = slots[slot] as number;
      if (content === 0) return ~slot;
      const position = content ^ tag;
      if (position >>> indexBits === 0 && position > 0 && isSameKey(this.keyAt(position - 1), key))
        return position - 1;
    }
  }

  #insert(key: number | bigint, hash: number, emptySlot: number): number {
    const slot =
      this.length < this.keyColumn.view.length && this.length < this.capacity
        ? emptySlot
        : this.#grow(key, hash);
    const keys = this.keyColumn.view;
    // Adding 0 turns -0 into 0.
    keys[this.length] = typeof key === "number" ? key + 0 : key;
    if (!isSameKey(keys[this.length], key)) throw this.#refusal(key);
    return this.append(hash, slot);
  }

  /** Returns the empty slot for the key. A key that will be refused takes no memory. */
  #grow(key: number | bigint, hash: number): number {
    const { type } = this.keyColumn;
    if (type !== Float64Array) {
      const trial = newBlock(type, 1);
      trial[0] = key;
      if (!isSameKey(trial[0], key)) throw this.#refusal(key);
    }
    this.checkUsable();
    this.growRows();
    return this.emptySlot(hash);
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
