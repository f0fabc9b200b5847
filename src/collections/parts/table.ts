// The entries of a hash table are dense rows, in order of insertion. A separate block of slots finds them,
// by linear probing. There are two slots for each row of capacity, so at least half of them are empty.
//
//   a slot, 32 bits:   | tag: the low bits of the key's hash | the entry's index + 1 |     0 is empty
//
// The index takes only the bits that the capacity needs. The tag tells most keys apart without reading them,
// which would be a cache miss. A deletion shifts the following slots back, so there are no tombstones.

import type { Allocator, Block } from "../../allocator/allocator.ts";
import { lend } from "../../allocator/watcher.ts";
import { MemoryCorruptedError, OutOfMemoryError } from "../../common/errors.ts";
import { checkFunction } from "../../common/options.ts";
import { plural } from "../../common/text.ts";
import { capacityOf, Member } from "./block-group.ts";
import type { Column } from "./column.ts";
import { DeletionLog } from "./deletion-log.ts";
import { randomSeed } from "./hash.ts";
import { borrow, type Layout, Rows, type RowsData } from "./rows.ts";
import type { CompareIndices } from "./sort.ts";

const SLOTS_PER_ROW = 2;

/** With more, the number of a slot would not fit in 31 bits. */
const MAX_ENTRIES = 0x3fff_ffff;

/** A table as plain data. `keys` has the blocks of its kind of key. */
export interface TableData extends RowsData {
  readonly seed: number;
  readonly slots: Int32Array;
  readonly keys: readonly Block[];
}

/** What a table is made from. With `data`, it reads those blocks and owns none. */
export interface TableOptions {
  readonly owner: string;
  readonly allocator: Allocator;
  readonly layout: Layout;
  readonly data?: TableData;
}

/** The least that a block grows to. Each growth rebuilds or copies it all, so tiny steps near a cap would be slow. */
export function withMargin(length: number): number {
  return length + Math.floor(length / 64);
}

/** The slots and rows of a hash table. A subclass stores and compares one kind of key. */
export abstract class Table {
  readonly rows: Rows;
  readonly deletions = new DeletionLog();
  protected readonly seed: number;
  /** Everything that grows with the number of entries. */
  protected readonly entryMembers: readonly Member[];
  /** As many slots as are in use, or none from a sort until the next search. */
  protected slots: Int32Array;
  /** How many low bits of a slot hold the index. */
  protected indexBits = 0;
  #capacity = 0;
  /** Turns an unsigned hash into the number of a slot. The count of slots need not be a power of two. */
  #scale = 0;
  readonly #slotMember: Member;
  #areSlotsStale = false;

  constructor({ owner, allocator, layout, data }: TableOptions, keyColumns: Column[], keyMembers: Member[]) {
    this.seed = data?.seed ?? randomSeed();
    this.#slotMember =
      data === undefined
        ? new Member(Int32Array, SLOTS_PER_ROW)
        : borrow(owner, data, data.slots, Math.max(data.slots?.length, data.length * 2), SLOTS_PER_ROW);
    this.rows = new Rows(owner, allocator, layout, {
      keyColumns,
      otherMembers: [this.#slotMember, ...keyMembers],
      onMoved: () => this.#onMoved(),
    });
    this.entryMembers = [...this.rows.members, this.#slotMember];
    this.slots = this.#slotMember.block as Int32Array;
    this.#useSlots(capacityOf([this.#slotMember]));
  }

  /** The index of a key, or a negative number. */
  abstract find(key: unknown, start?: number, end?: number): number;
  abstract getOrPut(key: unknown, start?: number, end?: number): number;
  abstract keyAt(index: number): unknown;
  protected abstract hashAt(index: number): number;
  /** Follows the members that hold the keys to their new blocks. */
  protected abstract refreshKeys(): void;
  protected abstract keyBlocks(): Block[];

  ensureCapacity(capacity: number): void {
    const { group } = this.rows;
    group.checkWritable();
    group.checkUsable();
    if (capacity > this.#capacity) group.change(() => this.growEntries(capacity, true));
  }

  removeAt(index: number): void {
    const { rows, slots } = this;
    const last = rows.length - 1;
    const mask = ~(-1 << this.indexBits);
    let gap = this.#slotOf(index);
    for (
      let slot = this.nextSlot(gap, gap), first = gap;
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
    rows.swapRemove(index);
    this.deletions.record(index, last);
  }

  clear(): void {
    if (this.rows.length === 0) return;
    this.rows.group.checkUsable();
    this.slots.fill(0);
    this.rows.length = 0;
    this.deletions.record(0, 0);
  }

  /**
   * The slots must be rebuilt after a sort anyway, so it uses them as its working memory. That fails only if
   * `compare` looks up a key. The sort then starts again, in a block from the allocator.
   */
  sort(compare: CompareIndices): void {
    const { rows } = this;
    checkFunction("sort: compare", compare);
    const scratch = this.#slotMember.block as Int32Array;
    const restart = {};
    rows.group.checkWritable();
    this.#dropSlots();
    const dropped = this.slots;
    try {
      rows.sort((a, b) => {
        const order = compare(a, b);
        if (this.slots !== dropped) throw restart;
        return order;
      }, scratch);
    } catch (error) {
      if (error !== restart) throw error;
      rows.sort(compare);
      this.#dropSlots();
    }
  }

  toData(): TableData {
    this.restoreSlots();
    return {
      ...this.rows.toData(),
      seed: this.seed,
      slots: lend(this.#slotMember.block as Int32Array, 0, this.slots.length),
      keys: this.keyBlocks(),
    };
  }

  /** Whether one more entry fits. */
  protected get hasRoom(): boolean {
    return this.rows.length < this.#capacity;
  }

  /** Where the search for a hash starts. */
  protected homeSlot(hash: number): number {
    return ((hash >>> 0) * this.#scale) | 0;
  }

  /** The slot after `slot`, in a search that started at `first`. */
  protected nextSlot(slot: number, first: number): number {
    const next = slot + 1 < this.slots.length ? slot + 1 : 0;
    if (next === first) this.#throwCorrupted();
    return next;
  }

  /** Call it when there are no slots. Returns whether there are some now, which is so unless it holds no memory. */
  protected restoreSlots(): boolean {
    this.rows.group.checkUsable();
    if (this.#areSlotsStale) this.#rebuild();
    return this.slots.length > 0;
  }

  /** Within a change of the group, makes room for at least `needed` entries. */
  protected growEntries(needed: number, isExact = false): void {
    const { group } = this.rows;
    if (needed > MAX_ENTRIES) {
      throw new OutOfMemoryError(`A ${group.owner} holds at most ${plural(MAX_ENTRIES, "key")}`);
    }
    group.grow(
      this.entryMembers,
      isExact ? needed : Math.min(withMargin(needed), MAX_ENTRIES),
      isExact,
      MAX_ENTRIES,
    );
  }

  /** The first empty slot for a hash. */
  protected emptySlot(hash: number): number {
    const { slots } = this;
    const first = this.homeSlot(hash);
    let slot = first;
    while (slots[slot]) slot = this.nextSlot(slot, first);
    return slot;
  }

  /** Adds a row of zeros, for which there is room, and points an empty slot at it. The caller stores the key. */
  protected append(hash: number, slot: number): number {
    const { rows } = this;
    const index = rows.length;
    rows.zero(index);
    this.slots[slot] = (hash << this.indexBits) | (index + 1);
    rows.length = index + 1;
    return index;
  }

  #slotOf(index: number): number {
    const hash = this.hashAt(index);
    const wanted = (hash << this.indexBits) | (index + 1);
    const first = this.homeSlot(hash);
    let slot = first;
    while (this.slots[slot] !== wanted) slot = this.nextSlot(slot, first);
    return slot;
  }

  #onMoved(): void {
    this.refreshKeys();
    const capacity = capacityOf(this.entryMembers);
    if (capacity !== this.#capacity) this.#rebuild();
    else this.#useSlots(capacity);
  }

  #useSlots(capacity: number): void {
    const block = this.#slotMember.block as Int32Array;
    this.#capacity = capacity;
    this.#scale = (capacity * SLOTS_PER_ROW) / 2 ** 32;
    this.indexBits = 32 - Math.clz32(capacity);
    this.slots =
      block.length === 0 ? block : block.subarray(0, this.#areSlotsStale ? 0 : capacity * SLOTS_PER_ROW);
  }

  #dropSlots(): void {
    this.rows.group.checkUsable();
    this.#areSlotsStale = true;
    this.#useSlots(this.#capacity);
  }

  #rebuild(): void {
    this.#areSlotsStale = false;
    this.#useSlots(capacityOf(this.entryMembers));
    const { slots, indexBits } = this;
    if (slots.length === 0) return;
    slots.fill(0);
    const scale = this.#scale;
    const count = slots.length;
    // The probe is written out here. A short loop lets the processor wait for several cache misses at once.
    for (let index = 0, { length } = this.rows; index < length; index++) {
      const hash = this.hashAt(index);
      let slot = ((hash >>> 0) * scale) | 0;
      while (slots[slot] !== 0) slot = slot + 1 < count ? slot + 1 : 0;
      slots[slot] = (hash << indexBits) | (index + 1);
    }
  }

  /** A search went through every slot, which cannot happen while half of them are empty. */
  #throwCorrupted(): never {
    this.rows.group.checkUsable();
    throw new MemoryCorruptedError(
      `The memory of this ${this.rows.group.owner} was overwritten. Was it freed, or its arena reset?`,
    );
  }
}
