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
import type { BlockWatcher } from "../watcher.ts";
import { RecentBlocks } from "./recent-blocks.ts";

/** One `fill` of this much serves many small blocks, and still fits in the first-level cache. */
const ZERO_AHEAD_BYTES = 16_384;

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
  /** Set by a subclass from its parent's blocks. The subclass reports the requests that reach `makeRoom`. */
  protected watcher: BlockWatcher | undefined;
  protected region: Uint8Array = EMPTY_REGION;
  #buffer: ArrayBufferLike = this.region.buffer;
  #start = 0;
  #offset = 0;
  #zeroedEnd = 0;
  #end = 0;
  /** `free` reclaims the newest of these, and `realloc` resizes it in place. */
  protected recent = new RecentBlocks();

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
      this.watcher?.request(bytes);
    }
    const block = viewOf(type, this.#buffer, start, length);
    this.#advance(start, start + bytes, options);
    this.recent.push(block);
    this.watcher?.begin?.(block, this.region, options);
    return block;
  }

  realloc<T extends Block>(block: T, length: number, options?: AllocOptions): T {
    const resized = this.#resize(block, length, options);
    this.watcher?.end?.(block, resized);
    return resized;
  }

  free(block: Block): void {
    if (!ArrayBuffer.isView(block)) checkBlock(block);
    this.watcher?.end?.(block);
    // An emptied block no longer knows where it was.
    if (block !== this.recent.newest || block.length === 0) return;
    this.usedBytes -= block.byteLength;
    this.#rewind(block.byteOffset);
    this.recent.pop();
  }

  /** Bytes of the region that are behind the cursor, padding included. */
  protected get consumedBytes(): number {
    return this.#offset - this.#start;
  }

  /** Goes on in `region`, after the `consumedBytes` that are in use. With no region, nothing fits. */
  protected enter(region: Uint8Array = EMPTY_REGION, consumedBytes = 0): void {
    if (region !== this.region) {
      this.region = region;
      this.#buffer = region.buffer;
      this.#start = region.byteOffset;
      this.#end = this.#start + region.length;
    }
    this.#offset = this.#zeroedEnd = this.#start + consumedBytes;
    // A new one, since storing a young block in an old object costs a write barrier.
    this.recent = new RecentBlocks();
  }

  /** Enters a region in which the request fits, or throws. */
  protected abstract makeRoom(bytes: number, alignment: number): void;

  /** The current region, which holds one block only, with its contents and at least `bytes`; if it can. */
  protected abstract growRegion(bytes: number, alignment: number): Uint8Array | undefined;

  #resize<T extends Block>(block: T, length: number, options: AllocOptions | undefined): T {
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
    const isNewest = block === this.recent.newest;
    if (isNewest) {
      if (isAligned && byteOffset + bytes <= this.#end) {
        if (bytes > byteLength) this.watcher?.request(bytes - byteLength);
        return this.#resizeNewest(block, byteLength, byteOffset, length, options);
      }
      const grown = byteOffset === this.#start && this.growRegion(bytes, alignment);
      if (grown) {
        this.enter(grown, byteLength);
        return this.#resizeNewest(block, byteLength, this.#start, length, options);
      }
    } else if (isAligned && bytes <= byteLength) {
      const shrunk = viewOf(type, block.buffer, byteOffset, length);
      this.watcher?.begin?.(shrunk, block, options, block);
      return shrunk;
    }
    const moved = copyOf(this, block, length, options);
    // Had the region been larger it would have grown in place, so it is counted as if it had.
    if (isNewest) this.usedBytes -= byteLength;
    return moved;
  }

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
    if (!this.watcher?.begin) this.region.fill(0, from - this.#start, to - this.#start);
  }

  #rewind(to: number): void {
    // Cleaning one block is cheaper than forgetting all that was zeroed beyond it.
    if (this.#zeroedEnd > this.#offset) this.#zero(to, this.#offset);
    else this.#zeroedEnd = to;
    this.#offset = to;
  }

  /** It is told `oldBytes`, since the growth of the region may have emptied `block`. */
  #resizeNewest<T extends Block>(
    block: T,
    oldBytes: number,
    start: number,
    length: number,
    options: AllocOptions | undefined,
  ): T {
    const resized = viewOf(typeOf(block), this.#buffer, start, length);
    const kept = Math.min(oldBytes, resized.byteLength);
    if (this.#offset > start + kept) this.#rewind(start + kept);
    this.usedBytes -= oldBytes - kept;
    this.#advance(start + kept, start + resized.byteLength, options);
    this.recent.pop();
    this.recent.push(resized);
    this.watcher?.begin?.(resized, this.region, options, block);
    return resized;
  }
}
