import { OutOfMemoryError } from "../common/errors.ts";
import { checkNoOptions } from "../common/options.ts";
import type { Allocator, AllocOptions, Block, BlockType } from "./allocator.ts";
import { checkBlock, copyOf, newBlock, requestBytes } from "./blocks/block.ts";

/** Takes each block from the engine, at offset 0, and leaves freed ones to the garbage collector. */
export class HeapAllocator implements Allocator {
  alloc<T extends Block>(type: BlockType<T>, length: number, options?: AllocOptions): T {
    const bytes = requestBytes(type, length, options);
    try {
      return this.create(type, length);
    } catch (cause) {
      if ((cause as Error).name !== "RangeError") throw cause;
      const message = `The engine cannot hold ${bytes} bytes: ${(cause as Error).message}`;
      throw new OutOfMemoryError(message, { requested: bytes, cause });
    }
  }

  realloc<T extends Block>(block: T, length: number, options?: AllocOptions): T {
    return copyOf(this, block, length, options);
  }

  free(block: Block): void {
    if (!ArrayBuffer.isView(block)) checkBlock(block);
  }

  protected create<T extends Block>(type: BlockType<T>, length: number): T {
    return newBlock(type, length);
  }
}

/**
 * Creates an allocator that takes its blocks from the garbage-collected heap.
 *
 * Each block has its own `ArrayBuffer`, so it can be transferred. This allocator counts nothing. Wrap it to
 * count or to limit its memory.
 *
 * @example const memory = cappedAllocator(heapAllocator(), { maxBytes: "1 MiB" });
 */
export function heapAllocator(...none: []): Allocator {
  checkNoOptions("heapAllocator", none, "For a limit, use cappedAllocator");
  return new HeapAllocator();
}
