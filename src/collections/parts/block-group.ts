import { type Allocator, type Block, type BlockType, checkAllocator } from "../../allocator/allocator.ts";
import {
  checkIntact,
  elementBytes,
  isWorthRetrying,
  newBlock,
  typeOf,
  UNZEROED,
} from "../../allocator/blocks/block.ts";
import { disposedError } from "../../common/errors.ts";
import { forEachDespiteFailures } from "../../internal/dispose.ts";
import { FIRST_BLOCK_BYTES, growWithinCap } from "../growth.ts";

/** Growing several blocks is slow beside using them, so the first size is not tiny. */
const FIRST_CAPACITY = 16;

/** One block of a collection. */
export class Member {
  readonly type: BlockType<Block>;
  /** How many elements one unit of capacity takes. */
  readonly width: number;
  block: Block;
  /** The length that was allocated, which an emptied block no longer knows. */
  length = 0;

  constructor(type: BlockType<Block>, width = 1) {
    elementBytes(type);
    this.type = type;
    this.width = width;
    this.block = newBlock(type, 0);
  }

  /** A member over a block that something else owns. */
  static borrowing(block: Block, width = 1): Member {
    checkIntact(block);
    return Object.assign(new Member(typeOf(block), width), { block, length: block.length });
  }
}

/** How many units fit in each of `members`. */
export function capacityOf(members: readonly Member[]): number {
  return Math.floor(Math.min(...members.map(({ length, width }) => length / width)));
}

/** Stands for the allocator of a collection that only reads blocks which something else owns. */
export const READ_ONLY: Allocator = /* @__PURE__ */ Object.freeze({}) as Allocator;

/** All the blocks of one collection. They grow together or not at all, and are freed together. */
export class BlockGroup {
  readonly isReadOnly: boolean;
  /** The class of the collection, for errors. */
  readonly owner: string;
  readonly #allocator: Allocator;
  readonly #members: readonly Member[];
  readonly #onMoved: () => void;
  #disposed = false;

  /** `onMoved` is called whenever a member may have a new block. */
  constructor(owner: string, allocator: Allocator, members: readonly Member[], onMoved: () => void) {
    this.isReadOnly = allocator === READ_ONLY;
    if (!this.isReadOnly) checkAllocator(`${owner}: allocator`, allocator);
    this.owner = owner;
    this.#allocator = allocator;
    this.#members = members;
    this.#onMoved = onMoved;
  }

  /** Throws if the collection was disposed, or one of its blocks was emptied. */
  checkUsable(): void {
    if (this.#disposed) throw disposedError(`The ${this.owner}`);
    for (const { block } of this.#members) checkIntact(block);
  }

  /** Throws if the collection came from `fromBlocks`. */
  checkWritable(): void {
    if (this.isReadOnly) throw new TypeError(`This ${this.owner} is read-only: it was made by fromBlocks`);
  }

  /** Runs `step`, which calls `grow` and `shrink`. If it throws, what it grew is shrunk again. */
  change(step: () => void): void {
    this.checkWritable();
    this.checkUsable();
    const lengths = this.#members.map(({ length }) => length);
    try {
      step();
    } catch (error) {
      // Last first, since that is the order in which an arena can take memory back.
      for (const [index, member] of [...this.#members.entries()].reverse())
        this.#shrink(member, lengths[index] as number);
      throw error;
    } finally {
      this.#settle();
    }
  }

  /**
   * Within `change`, gives `members` a capacity of at least `needed`: twice what they have, if it can.
   * With `isExact`, their first blocks have no spare capacity.
   */
  grow(members: readonly Member[], needed: number, isExact = false, maxCapacity = Infinity): void {
    const unitBytes = members.reduce((sum, { block, width }) => sum + block.BYTES_PER_ELEMENT * width, 0);
    const first = isExact ? 0 : Math.max(FIRST_CAPACITY, Math.ceil(FIRST_BLOCK_BYTES / unitBytes));
    const wanted = Math.max(capacityOf(members) * 2, first);
    growWithinCap(needed, Math.min(wanted, maxCapacity), unitBytes, (capacity) => {
      // An earlier attempt may have grown some of them further.
      this.shrink(members, capacity);
      for (const member of members) {
        if (member.length < capacity * member.width) this.#resize(member, capacity * member.width);
      }
    });
  }

  /** Within `change`, gives back the capacity beyond `capacity`, as far as the allocator can take it. */
  shrink(members: readonly Member[], capacity: number): void {
    for (const member of members.toReversed()) this.#shrink(member, capacity * member.width);
  }

  /** Lends `use` a temporary block. */
  withScratch(length: number, use: (scratch: Int32Array) => void): void {
    const scratch = this.#allocator.alloc(Int32Array, length, UNZEROED);
    try {
      this.#settle();
      use(scratch);
    } finally {
      this.#allocator.free(scratch);
    }
  }

  /** Cuts a member's block to `length` and hands it to the caller, who frees it. */
  release(member: Member, length: number): Block {
    this.checkUsable();
    if (length === 0 || length < member.length) this.#resize(member, length);
    const block = this.#take(member);
    this.#onMoved();
    return block;
  }

  dispose(): void {
    this.#disposed = true;
    const held = this.#members.filter(({ length }) => length > 0).map((member) => this.#take(member));
    this.#onMoved();
    if (this.isReadOnly) return;
    forEachDespiteFailures(held.reverse(), `disposing a ${this.owner}`, (block) =>
      this.#allocator.free(block),
    );
  }

  #resize(member: Member, length: number): void {
    member.block =
      member.length === 0
        ? this.#allocator.alloc(member.type, length, UNZEROED)
        : this.#allocator.realloc(member.block, length, UNZEROED);
    member.length = length;
  }

  #shrink(member: Member, length: number): void {
    if (member.length <= length) return;
    try {
      if (length === 0) this.#allocator.free(this.#take(member));
      else this.#resize(member, length);
    } catch (error) {
      // Some allocators move a block to shrink it, and may have no room for that.
      if (!isWorthRetrying(error)) throw error;
    }
  }

  #take(member: Member): Block {
    const { block } = member;
    member.block = newBlock(member.type, 0);
    member.length = 0;
    return block;
  }

  /** One allocation can grow a WebAssembly memory and so empty the other blocks. `realloc` finds them again. */
  #settle(): void {
    try {
      for (const member of this.#members) {
        if (member.block.length < member.length) this.#resize(member, member.length);
      }
    } finally {
      this.#onMoved();
    }
  }
}
