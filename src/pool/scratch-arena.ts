import type { AllocOptions, Block, BlockType } from "../allocator/allocator.ts";
import { Arena } from "../allocator/arena/arena.ts";
import type { ScratchSource } from "../allocator/arena/scratch.ts";
import { alignmentOf, copyOf, elementBytes, typeOf } from "../allocator/blocks/block.ts";
import { pin } from "../allocator/blocks/pin.ts";
import { HeapAllocator } from "../allocator/heap.ts";
import { LARGE_BLOCK_BYTES, PageAllocator } from "../allocator/pages/page-allocator.ts";
import type { PageStore } from "../allocator/pages/page-store.ts";

/** Each thread has its own waste, and one task must not slow the typed arrays of the next without need. */
const PAGE_OPTIONS = { shared: false, growsIdle: false, minAllowanceBytes: 8_388_608 };

/** Where the tasks of one thread get their scratch memory by default: an arena, and pages for each large block. */
export class ScratchArena extends Arena implements ScratchSource {
  /** What it keeps between tasks, so that one large task does not swell the thread for good. */
  retainBytes: number = 4 * 1024 * 1024;
  readonly largeBytes: number = LARGE_BLOCK_BYTES;
  readonly #pages: PageAllocator;
  readonly #large = new Set<Block>();

  constructor(pages: PageAllocator = new PageAllocator(PAGE_OPTIONS)) {
    super(pages);
    this.#pages = pages;
  }

  /** Has the pages that earlier tasks have left. */
  get store(): PageStore {
    return this.#pages.store;
  }

  override alloc<T extends Block>(type: BlockType<T>, length: number, options?: AllocOptions): T {
    const isSmall = length * elementBytes(type) < LARGE_BLOCK_BYTES;
    if (isSmall) return super.alloc(type, length, options);
    return this.#keep(this.#pages.alloc(type, length, options));
  }

  override free(block: Block): void {
    if (this.#large.size > 0 && this.#large.delete(block)) this.#pages.free(block);
    else super.free(block);
  }

  override realloc<T extends Block>(block: T, length: number, options?: AllocOptions): T {
    if (this.#large.has(block)) {
      const resized = this.#pages.realloc(block, length, options);
      this.#large.delete(block);
      return this.#keep(resized);
    }
    if (length > block.length && length * block.BYTES_PER_ELEMENT >= LARGE_BLOCK_BYTES) {
      const moved = copyOf(this, block, length, options);
      super.free(block);
      return moved;
    }
    // An older block moves if it needs a stricter alignment. In the arena it would then lie after the newest
    // block, and freeing that one would reclaim both. So the copy is made on the heap.
    const movesToShrink =
      length <= block.length && block.byteOffset % alignmentOf(typeOf(block), options) !== 0;
    if (movesToShrink && block !== this.recent.newest)
      return copyOf(new HeapAllocator(), block, length, options);
    return super.realloc(block, length, options);
  }

  rewindTo(block: Block): void {
    if (block === this.recent.newest) return;
    // An arena reclaims only within its current chunk, so this goes back to the block's own.
    // Each chunk has a buffer of its own, and starts at offset 0.
    let index = this.chunksInUse - 1;
    while (index >= 0 && this.chunks[index]?.buffer !== block.buffer) index--;
    if (index < 0) return;
    this.chunksInUse = index + 1;
    this.enter(this.chunks[index], block.byteOffset + block.byteLength);
    this.recent.push(block);
  }

  clear(): void {
    if (this.#large.size > 0) for (const block of this.#large) this.free(block);
    this.reset({ retainBytes: this.retainBytes });
  }

  /** Between tasks, gives all its pages back to the system. Even a small chunk may lie in many. */
  trim(): void {
    this.reset({ retainBytes: 0 });
    this.store.trim();
  }

  #keep<T extends Block>(block: T): T {
    if (block.length === 0) return block;
    // It is on the heap if it has shrunk, or if the system has refused.
    pin(block.buffer);
    this.#large.add(block);
    return block;
  }
}
