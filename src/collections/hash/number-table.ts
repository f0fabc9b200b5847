import type { Block } from "../../allocator/allocator.ts";
import { newBlock } from "../../allocator/blocks/block.ts";
import { show } from "../../common/text.ts";
import { typedArrayName } from "../../platform/kinds.ts";
import type { Column } from "../storage/column.ts";
import { isLess, mergeSort } from "../storage/sort.ts";
import { FLOAT, hashLoaded, hashNumber } from "./hash.ts";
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
    if (typeof key !== "number") return this.#search(key, isInserting);
    // As an argument, a large number would be boxed on the heap. Adding 0 turns -0 into 0.
    FLOAT[0] = key + 0;
    return this.#searchQuickly(isInserting);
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

  /**
   * The usual cases, for the number in `FLOAT`. The fewer instructions a lookup has, the sooner the processor can
   * start on the cache misses of the next.
   */
  #searchQuickly(isInserting: boolean): number {
    const key = FLOAT[0] as number;
    const { slots, indexBits, keyColumn } = this;
    const keys = keyColumn.view;
    const hash = hashLoaded(this.seed);
    const tag = hash << indexBits;
    for (let slot = this.homeSlot(hash); slot < slots.length && !Number.isNaN(key); slot++) {
      const content = slots[slot] as number;
      if (content === 0) {
        if (!isInserting) return -1;
        const { length } = this;
        if (length === this.capacity || keyColumn.isBig) break;
        keys[length] = key;
        if (keys[length] !== key) break;
        slots[slot] = tag | (length + 1);
        this.length = length + 1;
        return length;
      }
      const position = content ^ tag;
      if (position >>> indexBits === 0) {
        if (keys[position - 1] === key) return position - 1;
        break;
      }
    }
    return this.#searchLoaded(isInserting);
  }

  #searchLoaded(isInserting: boolean): number {
    return this.#search(FLOAT[0], isInserting);
  }

  #search(key: unknown, isInserting: boolean): number {
    if (!this.#isOfKeyType(key)) {
      if (isInserting) throw this.#refusal(key);
      return -1;
    }
    if (this.slots.length === 0 && !this.restoreSlots()) return isInserting ? this.#growAndInsert(key) : -1;
    const { slots, indexBits } = this;
    const hash = hashNumber(key, this.seed);
    const tag = hash << indexBits;
    const first = this.homeSlot(hash);
    let slot = first;
    for (; slots[slot] !== 0; slot = this.nextSlot(slot, first)) {
      const position = (slots[slot] as number) ^ tag;
      if (position >>> indexBits === 0 && isSameKey(this.keyAt(position - 1), key)) return position - 1;
    }
    if (!isInserting) return -1;
    const { length } = this;
    if (length === this.capacity) return this.#growAndInsert(key);
    this.keyColumn.view[length] = key;
    if (!isSameKey(this.keyAt(length), key)) throw this.#refusal(key);
    slots[slot] = tag | (length + 1);
    return this.length++;
  }

  #growAndInsert(key: number | bigint): number {
    const { type } = this.keyColumn;
    // A key that will be refused takes no memory.
    if (type !== Float64Array) {
      const trial = newBlock(type, 1);
      trial[0] = key;
      if (!isSameKey(trial[0], key)) throw this.#refusal(key);
    }
    this.growRows();
    return this.locate(key, true);
  }

  #isOfKeyType(key: unknown): key is number | bigint {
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
