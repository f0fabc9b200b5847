import type { Allocator, AllocOptions, Block, BlockType } from "../../allocator/allocator.ts";
import { checkIntact, newBlock, typeOf, UNZEROED, viewOf } from "../../allocator/blocks/block.ts";
import { type KnownBlock, knownBlock, lend } from "../../allocator/watcher.ts";
import { withArticle } from "../../common/text.ts";
import { FIRST_BLOCK_BYTES, Growable } from "./growable.ts";

/** Stands for a block of bytes while there is none, since even an empty typed array is slow to make. It is never lent. */
export const NO_BYTES: Uint8Array = /* @__PURE__ */ new Uint8Array(0);

/** One block of an allocator, which grows. Its capacity is its length, which an emptied block no longer knows. */
export class GrowableBlock<T extends Block> extends Growable {
  block: T;
  readonly type: BlockType<T>;
  readonly #options: AllocOptions;
  /** What the tests know of the block. Outside tests there is nothing. */
  #record: KnownBlock | undefined;
  #view: DataView | undefined;

  constructor(owner: string | Growable, allocator: Allocator, type: BlockType<T>, options = UNZEROED) {
    super(owner, allocator);
    this.type = type;
    this.#options = options;
    this.block = this.#placeholder();
  }

  get unitBytes(): number {
    return this.block.BYTES_PER_ELEMENT;
  }

  protected get firstBlock(): Block {
    return this.block;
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
    return this.#record ? lend(block, start, end) : (block.subarray(start, end) as T);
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
    const { allocator, block, capacity: old } = this;
    const record = this.#record;
    if (old === 0) {
      if (capacity > 0) this.hold(allocator.alloc(this.type, capacity, this.#options));
    } else if (capacity > 0) {
      this.hold(allocator.realloc(block, capacity, this.#options));
    } else {
      this.hold(this.#placeholder());
      allocator.free(block);
    }
    // A disposal needs no such words: its line shows it.
    if (record && !this.isDisposed)
      record.cause = `${withArticle(this.owner)} ${capacity < old ? "shrank" : "grew"}`;
  }

  /** Takes `block` in the place of the one that it had. */
  hold(block: T): void {
    this.block = block;
    this.capacity = block.length;
    this.#view = undefined;
    if (this.#record?.collection === this.whole) this.#record.collection = undefined;
    this.#record = knownBlock(block);
    if (this.#record !== undefined) this.#record.collection ??= this.whole;
  }

  #placeholder(): T {
    return (this.type as unknown) === Uint8Array ? (NO_BYTES as T) : newBlock(this.type, 0);
  }
}
