import type { Allocator, AllocOptions, Block, BlockType } from "../../allocator/allocator.ts";
import { checkIntact, newBlock, typeOf, UNZEROED, viewOf } from "../../allocator/blocks/block.ts";
import { isWatched, lend } from "../../allocator/watcher.ts";
import { FIRST_BLOCK_BYTES, Growable } from "./growable.ts";

/** Stands for a block of bytes while there is none, since even an empty typed array is slow to make. It is never lent. */
export const NO_BYTES: Uint8Array = /* @__PURE__ */ new Uint8Array(0);

/** One block of an allocator, which grows. Its capacity is its length, which an emptied block no longer knows. */
export class GrowableBlock<T extends Block> extends Growable {
  block: T;
  readonly type: BlockType<T>;
  readonly #options: AllocOptions;
  /** Unknown until a part of the block is lent. */
  #isWatched: boolean | undefined;
  #view: DataView | undefined;

  constructor(owner: string, allocator: Allocator, type: BlockType<T>, options = UNZEROED) {
    super(owner, allocator);
    this.type = type;
    this.#options = options;
    this.block = this.#placeholder();
  }

  get unitBytes(): number {
    return this.block.BYTES_PER_ELEMENT;
  }

  /** The block as a `DataView`. */
  get view(): DataView {
    this.#view ??= new DataView(this.block.buffer, this.block.byteOffset, this.block.byteLength);
    return this.#view;
  }

  override checkUsable(): void {
    super.checkUsable();
    if (this.capacity > 0) checkIntact(this.block);
  }

  /** Makes room for `needed` elements in all. A first block has at least `firstBytes`. */
  ensure(needed: number, firstBytes = FIRST_BLOCK_BYTES): void {
    this.checkUsable();
    if (needed > this.capacity) this.grow(needed, Math.max(this.capacity * 2, firstBytes / this.unitBytes));
  }

  /** Makes room for `needed` elements, and returns `source`. If that lay in the old block, it is its part of the new one. */
  ensureBeside<S extends Block>(needed: number, source: S): S {
    const { length } = source;
    const { buffer, byteOffset, byteLength } = this.block;
    const offset = source.byteOffset - byteOffset;
    const isOwn = source.buffer === buffer && offset >= 0 && offset + source.byteLength <= byteLength;
    this.ensure(needed);
    return isOwn ? viewOf(typeOf(source), this.block.buffer, this.block.byteOffset + offset, length) : source;
  }

  /** A view for the collection's user, which tests see end with the block. */
  lend(start: number, end: number): T {
    const { block } = this;
    if (this.capacity === 0) return newBlock(this.type, 0);
    checkIntact(block);
    this.#isWatched ??= isWatched(block);
    return this.#isWatched ? lend(block, start, end) : (block.subarray(start, end) as T);
  }

  /** Cuts the block to `length` and hands it to the caller, who frees it. */
  release(length: number): T {
    this.checkUsable();
    if (this.capacity === 0) return this.allocator.alloc(this.type, 0, this.#options);
    const isExact = length === this.capacity;
    const block = isExact ? this.block : this.allocator.realloc(this.block, length, this.#options);
    this.hold(this.#placeholder());
    return block;
  }

  /** Finds the block again, if another allocation has grown its WebAssembly memory and so emptied it. */
  recover(): void {
    if (this.block.length < this.capacity) this.resize(this.capacity);
  }

  resize(capacity: number): void {
    const { allocator, block } = this;
    if (this.capacity === 0) {
      if (capacity > 0) this.hold(allocator.alloc(this.type, capacity, this.#options));
    } else if (capacity > 0) {
      this.hold(allocator.realloc(block, capacity, this.#options));
    } else {
      this.hold(this.#placeholder());
      allocator.free(block);
    }
  }

  /** Takes `block` in the place of the one that it had. */
  hold(block: T): void {
    this.block = block;
    this.capacity = block.length;
    this.#isWatched = this.#view = undefined;
  }

  #placeholder(): T {
    return (this.type as unknown) === Uint8Array ? (NO_BYTES as T) : newBlock(this.type, 0);
  }
}
