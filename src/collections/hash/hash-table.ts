// The entries of a hash table are dense rows, in order of insertion. One more column, of slots, finds them by
// linear probing. It has about two slots for each row of capacity, so about half of them or more are empty.
//
//   a slot, 32 bits:   | tag: the low bits of the key's hash | the entry's index + 1 |     0 is empty
//
// The index takes only the bits that the capacity needs. The tag tells most keys apart without reading them,
// which would be a cache miss. A deletion shifts the following slots back, so there are no tombstones.

import type { Allocator, Block } from "../../allocator/allocator.ts";
import { MemoryCorruptedError, OutOfMemoryError } from "../../common/errors.ts";
import { checkFunction } from "../../common/options.ts";
import { plural } from "../../common/text.ts";
import { Column, type Layout } from "../storage/column.ts";
import { NO_BYTES } from "../storage/growable-block.ts";
import { type CompareIndices, mergeSort } from "../storage/sort.ts";
import { FIRST_CAPACITY, Table } from "../storage/table.ts";
import { borrow, type TableData } from "../storage/table-data.ts";
import { DeletionLog } from "./deletion-log.ts";
import { randomSeed } from "./hash.ts";
import { Pacer } from "./pacer.ts";

/** With more, the number of a slot would not fit in 31 bits. */
const MAX_ENTRIES = 0x3fff_ffff;

const NO_SLOTS = /* @__PURE__ */ new Int32Array(0);

/** A hash table as plain data. `keys` has the blocks of its kind of key. */
export interface HashTableData extends TableData {
  readonly seed: number;
  readonly slots: Int32Array;
  readonly keys: readonly Block[];
}

/** What a hash table is made from. With `data`, it reads those blocks and owns none. */
export interface HashTableOptions {
  readonly owner: string;
  readonly allocator: Allocator;
  readonly layout: Layout;
  readonly data: HashTableData | undefined;
}

/** The slots and rows of a hash table. A subclass stores and compares one kind of key. */
export abstract class HashTable extends Table {
  readonly pacer: Pacer = new Pacer(this);
  protected readonly seed: number = 0;
  /** None while there is no memory, and from a sort until the next search. */
  protected slots: Int32Array = NO_SLOTS;
  /** How many low bits of a slot hold the index. */
  protected indexBits = 0;
  /** The column that has each entry's key, or leads to it. */
  protected readonly keyColumn: Column;
  readonly #slotColumn: Column;
  /** The slot column's view when the slots were last built or dropped. */
  #builtIn: Block = NO_BYTES;
  /** Changes whenever they are. */
  #generation = 0;
  /** Homes lie in the first `#factor * 2 ** (27 - #shift)` slots, which is the count cut to its five highest bits. */
  #factor = 0;
  #shift = 0;
  #log: DeletionLog | undefined;

  constructor(
    { owner, allocator, layout, data }: HashTableOptions,
    slotsPerRow: number,
    keyColumn: Column,
    hashColumn?: Column,
  ) {
    const slotColumn =
      data === undefined
        ? new Column("", Int32Array, slotsPerRow)
        : borrow(data, data.slots, Math.max(data.slots?.length, Math.ceil(data.length * slotsPerRow)));
    const columns = [slotColumn, keyColumn, ...layout.fields];
    if (hashColumn !== undefined) columns.push(hashColumn);
    super(owner, allocator, layout, columns);
    this.seed = data?.seed ?? randomSeed();
    this.keyColumn = keyColumn;
    this.#slotColumn = slotColumn;
    if (this.sanitizer !== undefined) this.#checkEachLookup();
    if (data === undefined) return;
    this.length = this.capacity = data.length;
    this.#useSlots();
  }

  /** The index of a key, or a negative number. With `isInserting` a new key is added, and its fields have any values. */
  abstract locate(key: unknown, isInserting: boolean, start?: number, end?: number): number;
  abstract keyAt(index: number): unknown;
  protected abstract hashAt(index: number): number;
  protected abstract keyBlocks(): Block[];
  /** Puts the indices into `order` as their keys sort. Returns as `mergeSort` does. */
  protected abstract sortKeys(order: Int32Array, spare: Int32Array): [order: Int32Array, spare: Int32Array];

  /** The index of a key. A new one is added, with fields of zero. */
  getOrPut(key: unknown, start?: number, end?: number): number {
    const { length } = this;
    const index = this.locate(key, true, start, end);
    if (index === length) this.zero(index);
    return index;
  }

  override ensure(needed: number, isExact: boolean): void {
    this.checkWritable();
    if (needed > MAX_ENTRIES)
      throw new OutOfMemoryError(`A ${this.owner} holds at most ${plural(MAX_ENTRIES, "key")}`);
    super.ensure(needed, isExact);
  }

  override grow(needed: number, wanted: number, margin?: number): void {
    super.grow(needed, Math.min(wanted, MAX_ENTRIES), margin);
  }

  /** Makes room for one more entry. */
  growRows(): void {
    const { length } = this;
    if (length === 0 || length === MAX_ENTRIES) this.ensure(length + 1, false);
    else this.pacer.grow(this, length + 1, Math.max(length * 2, FIRST_CAPACITY));
  }

  override swapRemove(index: number): void {
    const { slots } = this;
    const last = this.length - 1;
    const mask = ~(-1 << this.indexBits);
    let gap = this.#slotOf(index);
    for (
      let first = gap, slot = this.nextSlot(gap, first);
      slots[slot] !== 0;
      slot = this.nextSlot(slot, first)
    ) {
      const home = this.homeSlot(this.hashAt(((slots[slot] as number) & mask) - 1));
      // An entry may move back only as far as its home slot.
      const mustStay = gap < slot ? gap < home && home <= slot : gap < home || home <= slot;
      if (mustStay) continue;
      slots[gap] = slots[slot] as number;
      gap = slot;
    }
    slots[gap] = 0;
    if (index !== last) {
      const slot = this.#slotOf(last);
      slots[slot] = ((slots[slot] as number) & ~mask) | (index + 1);
    }
    const keys = this.keyColumn.view;
    keys[index] = keys[last] as number;
    super.swapRemove(index);
    this.pacer.deletions++;
    this.#log?.record(index, last);
  }

  clear(): void {
    if (this.length === 0) return;
    this.checkUsable();
    if (this.slots === NO_SLOTS) this.#wipeScratch();
    else this.#emptySlots();
    this.#useSlots();
    this.pacer.deletions += this.length;
    this.length = 0;
    this.#log?.record(0, 0);
  }

  /**
   * The slots must be rebuilt after a sort anyway, so it uses them as its working memory. That fails only if
   * `compare` looks up a key. The sort then starts again, in a block from the allocator.
   */
  override sort(compare?: CompareIndices): void {
    if (compare !== undefined) checkFunction("sort: compare", compare);
    this.checkWritable();
    this.checkUsable();
    if (this.length < 2) return;
    this.#dropSlots();
    const [first, second] = this.scratchIn(this.#slotColumn.view as Int32Array);
    if (compare === undefined) this.reorder(...this.sortKeys(first, second));
    else this.#sortWith(compare, first, second);
  }

  #sortWith(compare: CompareIndices, first: Int32Array, second: Int32Array): void {
    const generation = this.#generation;
    const restart = {};
    try {
      const sorted = mergeSort(first, second, (a, b) => {
        const order = compare(a, b);
        if (this.#generation !== generation) throw restart;
        return order;
      });
      this.checkUsable();
      this.reorder(...sorted);
    } catch (error) {
      if (error !== restart) throw error;
      super.sort(compare);
    }
  }

  /** Yields `read(index)` once for each entry, whatever is deleted or inserted meanwhile. */
  iterate<T>(read: (index: number) => T): IterableIterator<T> {
    this.#log ??= new DeletionLog();
    return this.#log.iterate(this, (index) => {
      this.checkLive();
      return read(index);
    });
  }

  override toData(): HashTableData {
    this.restoreSlots();
    const slots = this.#slotColumn.lend() as Int32Array;
    return { ...super.toData(), seed: this.seed, slots, keys: this.keyBlocks() };
  }

  override dispose(): void {
    this.#log?.record(0, 0);
    super.dispose();
  }

  /** Two blocks for a sort to work in, each with an element for each entry. */
  protected scratchIn(slots: Int32Array): [Int32Array, Int32Array] {
    return [slots.subarray(0, this.length), slots.subarray(this.length, this.length * 2)];
  }

  protected override reorder(order: Int32Array, spare: Int32Array): void {
    this.#dropSlots();
    super.reorder(order, spare);
    this.keyColumn.reorder(order, spare);
  }

  /** Where the search for a hash starts. The count of slots need not be a power of two. */
  protected homeSlot(hash: number): number {
    return (Math.imul(hash >>> 5, this.#factor) >>> this.#shift) | 0;
  }

  /** The slot after `slot`, in a search that started at `first`. */
  protected nextSlot(slot: number, first: number): number {
    const next = slot + 1 < this.slots.length ? slot + 1 : 0;
    if (next === first) this.#throwCorrupted();
    return next;
  }

  /** Returns whether there are slots now, which is so unless it holds no memory. */
  protected restoreSlots(): boolean {
    this.checkUsable();
    if (this.slots === NO_SLOTS && this.capacity > 0) {
      this.#wipeScratch();
      this.fillSlots();
    }
    return this.slots.length > 0;
  }

  /** Call it when a search has come to no empty slot. Returns whether to search again. */
  protected shouldSearchAgain(): boolean {
    if (this.slots.length > 0) this.#throwCorrupted();
    return this.restoreSlots();
  }

  /** The first empty slot for a hash. */
  protected emptySlot(hash: number): number {
    const { slots } = this;
    const first = this.homeSlot(hash);
    let slot = first;
    while (slots[slot]) slot = this.nextSlot(slot, first);
    return slot;
  }

  override refresh(): void {
    super.refresh();
    const { view } = this.#slotColumn;
    if (view === this.#builtIn) return;
    (view as Int32Array).fill(0);
    this.fillSlots();
  }

  /** Enters every row in the slots, which are all empty. */
  protected fillSlots(): void {
    this.#useSlots();
    const { slots, indexBits, length } = this;
    const count = slots.length;
    // The probe is written out here. A short loop lets the processor wait for several cache misses at once.
    for (let index = 0; index < length; index++) {
      const hash = this.hashAt(index);
      let slot = this.homeSlot(hash);
      while (slots[slot] !== 0) slot = slot + 1 < count ? slot + 1 : 0;
      slots[slot] = (hash << indexBits) | (index + 1);
    }
  }

  /** Not inside `locate`, which must stay small enough to be inlined. */
  #checkEachLookup(): void {
    const { locate } = this;
    this.locate = (key, isInserting, start, end) => {
      this.checkLive();
      return locate.call(this, key, isInserting, start, end);
    };
  }

  #slotOf(index: number): number {
    const hash = this.hashAt(index);
    const wanted = (hash << this.indexBits) | (index + 1);
    const first = this.homeSlot(hash);
    let slot = first;
    while (this.slots[slot] !== wanted) slot = this.nextSlot(slot, first);
    return slot;
  }

  #useSlots(): void {
    const { view } = this.#slotColumn;
    this.#builtIn = view;
    this.#generation++;
    this.slots = view === NO_BYTES ? NO_SLOTS : (view as Int32Array);
    this.indexBits = 32 - Math.clz32(view.length);
    const cut = Math.max(0, this.indexBits - 5);
    this.#factor = view.length >>> cut;
    this.#shift = 27 - cut;
  }

  /** Costs in proportion to the entries, however large the capacity is. */
  #emptySlots(): void {
    const { slots, length } = this;
    if (length * 64 > slots.length) {
      slots.fill(0);
      return;
    }
    // Each entry lies in the run of full slots that starts at its home.
    for (let index = 0; index < length; index++) {
      const first = this.homeSlot(this.hashAt(index));
      for (let slot = first; slots[slot] !== 0; slot = this.nextSlot(slot, first)) slots[slot] = 0;
    }
  }

  #dropSlots(): void {
    if (this.slots !== NO_SLOTS) this.#emptySlots();
    this.slots = NO_SLOTS;
    this.#generation++;
  }

  /** Empties the slots that a sort has worked in. */
  #wipeScratch(): void {
    (this.#slotColumn.view as Int32Array).fill(0, 0, this.length * 2);
  }

  /** A search went through every slot, which cannot happen while so many are empty. */
  #throwCorrupted(): never {
    this.checkUsable();
    throw new MemoryCorruptedError(
      `The memory of this ${this.owner} was overwritten. Was it freed, or its arena reset?`,
    );
  }
}
