import type { Block } from "../../allocator/allocator.ts";
import { checkIntact, newBlock } from "../../allocator/blocks/block.ts";
import { lend } from "../../allocator/watcher.ts";
import { show } from "../../common/text.ts";
import { typedArrayName } from "../../platform/kinds.ts";
import { type Column, holdsBigInts } from "./column.ts";
import { hashNumber } from "./hash.ts";
import { Table, type TableOptions } from "./table.ts";

/** Equality as in a `Map`: NaN equals itself, and -0 equals 0. */
function isSameKey(a: unknown, b: unknown): boolean {
  return a === b || (Number.isNaN(a) && Number.isNaN(b));
}

/** A table whose keys are the elements of one block. */
export class NumberTable extends Table {
  readonly #column: Column;
  readonly #isBig: boolean;
  /** One element of the keys' type, to see whether a key survives being stored. */
  readonly #trial: Block;
  #keys: Block;

  constructor(options: TableOptions, column: Column) {
    super(options, [column], []);
    this.#column = column;
    this.#keys = column.member.block;
    this.#isBig = holdsBigInts(this.#keys);
    this.#trial = newBlock(column.member.type, 1);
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
    return this.#keys[index] ?? checkIntact(this.#keys);
  }

  protected hashAt(index: number): number {
    return hashNumber(this.#keys[index] as number, this.seed);
  }

  protected refreshKeys(): void {
    this.#keys = this.#column.member.block;
  }

  protected keyBlocks(): Block[] {
    return [lend(this.#keys, 0, this.rows.length)];
  }

  #isOfKeyType(key: unknown): key is number | bigint {
    return this.#isBig ? typeof key === "bigint" : typeof key === "number";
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
      if (position >>> indexBits === 0 && position > 0) {
        if (isSameKey(this.#keys[position - 1], key)) return position - 1;
        checkIntact(this.#keys);
      }
    }
  }

  #insert(key: number | bigint, hash: number, emptySlot: number): number {
    const trial = this.#trial;
    trial[0] = key;
    if (!isSameKey(trial[0], key)) throw this.#refusal(key);
    let slot = emptySlot;
    if (!this.hasRoom || this.#keys.length === 0) {
      this.#grow();
      slot = this.emptySlot(hash);
    }
    const index = this.append(hash, slot);
    // Adding 0 turns -0 into 0.
    this.#keys[index] = typeof key === "number" ? key + 0 : key;
    return index;
  }

  #grow(): void {
    this.rows.group.change(() => this.growEntries(this.rows.length + 1));
  }

  #refusal(key: unknown): Error {
    const { owner } = this.rows.group;
    if (this.#isOfKeyType(key)) {
      return new RangeError(`${owner}: a ${typedArrayName(this.#keys)} cannot hold the key ${show(key)}`);
    }
    return new TypeError(`${owner}: key must be a ${this.#isBig ? "bigint" : "number"}, got ${show(key)}`);
  }
}
