import type { AllocOptions, Block } from "../allocator/allocator.ts";
import { Arena } from "../allocator/arena/arena.ts";
import type { ScratchSource } from "../allocator/arena/scratch.ts";
import { alignmentOf, copyOf, typeOf } from "../allocator/blocks/block.ts";
import { HeapAllocator } from "../allocator/heap.ts";

/** Where the tasks of one thread get their scratch memory by default: an arena on the heap. */
export class ScratchArena extends Arena implements ScratchSource {
  /** What it keeps between tasks, so that one large task does not swell the thread for good. */
  retainBytes: number = 4 * 1024 * 1024;

  constructor() {
    super(new HeapAllocator());
  }

  override realloc<T extends Block>(block: T, length: number, options?: AllocOptions): T {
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
    // On the heap, each chunk has a buffer of its own, and starts at offset 0.
    let index = this.chunksInUse - 1;
    while (index >= 0 && this.chunks[index]?.buffer !== block.buffer) index--;
    if (index < 0) return;
    this.chunksInUse = index + 1;
    this.enter(this.chunks[index], block.byteOffset + block.byteLength);
    this.recent.push(block);
  }

  clear(): void {
    this.reset({ retainBytes: this.retainBytes });
  }
}
