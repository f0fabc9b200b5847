import { type Allocator, type AllocOptions, type Block, type BlockType, Chargeable } from "../allocator.ts";
import {
  alignmentOf,
  alignUp,
  checkBlock,
  checkIntact,
  copyOf,
  newBlock,
  requestBytes,
  typeOf,
  viewOf,
} from "../blocks/block.ts";
import type { FailureHook } from "../failure-hook.ts";

/** One `fill` of this much serves many small blocks, and still fits in the first-level cache. */
const ZERO_AHEAD_BYTES = 16 * 1024;

/** How many blocks can be reclaimed by freeing them last to first. A power of two. */
export const REMEMBERED_BLOCKS = 16;

/** The region in which nothing fits. */
const EMPTY_REGION = /* @__PURE__ */ new Uint8Array(0);

/**
 * Hands out consecutive pieces of one region. A subclass says what happens when the region is full.
 *
 *     |  handed out  |  known to be zero  |  unknown  |
 *   start          offset             zeroedEnd      end      (offsets into the region's buffer)
 */
export abstract class BumpAllocator extends Chargeable implements Allocator {
  /** Requested bytes that were handed out and not reclaimed. */
  protected usedBytes = 0;
  /** Set by a subclass that can be disposed, which must also leave no room in the region. */
  protected disposed = false;
  /** Set by a subclass from its parent's blocks. It is not called around `makeRoom` and `growRegion`. */
  protected failureHook: FailureHook | undefined;
  protected region: Uint8Array = EMPTY_REGION;
  #buffer: ArrayBufferLike = this.region.buffer;
  #start = 0;
  #offset = 0;
  #zeroedEnd = 0;
  #end = 0;
  /** A ring of the newest blocks. Matching objects, not offsets, keeps a stale free from reclaiming. */
  #recent: (Block | undefined)[] = [];
  #top = 0;

  alloc<T extends Block>(type: BlockType<T>, length: number, options?: AllocOptions): T {
    const bytes = requestBytes(type, length, options);
    if (bytes === 0) {
      if (this.disposed) this.makeRoom(bytes, 1);
      return newBlock(type, 0);
    }
    const alignment = alignmentOf(type, options);
    let start = alignUp(this.#offset, alignment);
    if (start + bytes > this.#end) {
      this.makeRoom(bytes, alignment);
      start = alignUp(this.#offset, alignment);
    } else {
      checkIntact(this.region);
      this.failureHook?.(bytes);
    }
    const block = viewOf(type, this.#buffer, start, length);
    this.#advance(start, start + bytes, options);
    this.#top = (this.#top + 1) & (REMEMBERED_BLOCKS - 1);
    this.#recent[this.#top] = block;
    return block;
  }

  realloc<T extends Block>(block: T, length: number, options?: AllocOptions): T {
    const type = typeOf(block);
    const bytes = requestBytes(type, length, options);
    if (this.disposed) this.makeRoom(bytes, 1);
    if (bytes === 0) {
      this.free(block);
      return newBlock(type, 0);
    }
    checkIntact(block);
    const alignment = alignmentOf(type, options);
    const { byteOffset, byteLength } = block;
    const isAligned = byteOffset % alignment === 0;
    const isLast = this.isLast(block);
    if (isLast) {
      if (isAligned && byteOffset + bytes <= this.#end) {
        if (bytes > byteLength) this.failureHook?.(bytes - byteLength);
        return this.#resizeLast(type, byteOffset, byteLength, length, options);
      }
      const grown = byteOffset === this.#start && this.growRegion(bytes, alignment);
      if (grown) {
        this.enter(grown);
        this.#offset = this.#zeroedEnd = this.#start + byteLength;
        return this.#resizeLast(type, this.#start, byteLength, length, options);
      }
    } else if (isAligned && bytes <= byteLength) {
      return viewOf(type, block.buffer, byteOffset, length);
    }
    const moved = copyOf(this, block, length, options);
    // Had the region been larger it would have grown in place, so it is counted as if it had.
    if (isLast) this.usedBytes -= byteLength;
    return moved;
  }

  free(block: Block): void {
    if (!ArrayBuffer.isView(block)) checkBlock(block);
    // An emptied block no longer knows where it was.
    if (!this.isLast(block) || block.length === 0) return;
    this.usedBytes -= block.byteLength;
    this.#rewind(block.byteOffset);
    this.#recent[this.#top] = undefined;
    this.#top = (this.#top - 1) & (REMEMBERED_BLOCKS - 1);
  }

  /** Whether `block` is the one that `free` reclaims and `realloc` resizes in place. */
  protected isLast(block: Block): boolean {
    return block === this.#recent[this.#top];
  }

  /** Bytes of the region that are behind the cursor, padding included. */
  protected get consumedBytes(): number {
    return this.#offset - this.#start;
  }

  /** Goes on at the start of `region`, whose contents are unknown. With none, nothing fits. */
  protected enter(region: Uint8Array = EMPTY_REGION): void {
    if (region !== this.region) {
      this.region = region;
      this.#buffer = region.buffer;
      this.#start = region.byteOffset;
      this.#end = this.#start + region.length;
    }
    this.#offset = this.#zeroedEnd = this.#start;
    // A new array, since storing a young block in an old one costs a write barrier.
    this.#recent = new Array(REMEMBERED_BLOCKS);
  }

  /** Goes on behind `block`, which lies in `region` and becomes the last block. */
  protected enterBehind(region: Uint8Array, block: Block): void {
    this.enter(region);
    this.#offset = this.#zeroedEnd = block.byteOffset + block.byteLength;
    this.#recent[this.#top] = block;
  }

  /** Enters a region in which the request fits, or throws. */
  protected abstract makeRoom(bytes: number, alignment: number): void;

  /** The current region, which holds one block only, with its contents and at least `bytes`; if it can. */
  protected abstract growRegion(bytes: number, alignment: number): Uint8Array | undefined;

  #advance(from: number, to: number, options: AllocOptions | undefined): void {
    if (to > this.#zeroedEnd) {
      if (options?.zero === false) this.#zeroedEnd = to;
      else this.#zeroAhead(from, to);
    }
    this.#offset = to;
    this.usedBytes += to - from;
  }

  #zeroAhead(from: number, to: number): void {
    const end = Math.min(this.#end, Math.max(to, from + ZERO_AHEAD_BYTES));
    this.#zero(Math.max(from, this.#zeroedEnd), end);
    this.#zeroedEnd = end;
  }

  #zero(from: number, to: number): void {
    this.region.fill(0, from - this.#start, to - this.#start);
  }

  #rewind(to: number): void {
    // Cleaning one block is cheaper than forgetting all that was zeroed beyond it.
    if (this.#zeroedEnd > this.#offset) this.#zero(to, this.#offset);
    else this.#zeroedEnd = to;
    this.#offset = to;
  }

  #resizeLast<T extends Block>(
    type: BlockType<T>,
    start: number,
    oldBytes: number,
    length: number,
    options: AllocOptions | undefined,
  ): T {
    const resized = viewOf(type, this.#buffer, start, length);
    const kept = Math.min(oldBytes, resized.byteLength);
    if (this.#offset > start + kept) this.#rewind(start + kept);
    this.usedBytes -= oldBytes - kept;
    this.#advance(start + kept, start + resized.byteLength, options);
    this.#recent[this.#top] = resized;
    return resized;
  }
}
