import { OutOfMemoryError } from "../core/errors.ts";
import { checkNoOptions } from "../core/options.ts";
import { formatBytes } from "../core/size.ts";
import { messageOf } from "../core/text.ts";
import type { Allocator, AllocOptions, Block, BlockType } from "./allocator.ts";
import { checkBlock, copyPrefix, newBlock, requestBytes, typeOf } from "./block.ts";

/** Takes each block from the engine, at offset 0, and leaves freed ones to the garbage collector. */
export abstract class EngineAllocator implements Allocator {
  alloc<T extends Block>(type: BlockType<T>, length: number, options?: AllocOptions): T {
    const bytes = requestBytes(type, length, options);
    try {
      return this.create(type, length, bytes);
    } catch (cause) {
      if ((cause as Error).name !== "RangeError") throw cause;
      const message = `The engine refused ${formatBytes(bytes)}: ${messageOf(cause)}`;
      throw new OutOfMemoryError(message, { requested: bytes, cause });
    }
  }

  realloc<T extends Block>(block: T, length: number, options?: AllocOptions): T {
    const resized = this.alloc(typeOf(block), length, options);
    copyPrefix(resized, block);
    return resized;
  }

  free(block: Block): void {
    if (!ArrayBuffer.isView(block)) checkBlock(block);
  }

  protected abstract create<T extends Block>(type: BlockType<T>, length: number, bytes: number): T;
}

class HeapAllocator extends EngineAllocator {
  protected create<T extends Block>(type: BlockType<T>, length: number): T {
    return newBlock(type, length);
  }
}

/**
 * The garbage-collected heap. Each block owns its `ArrayBuffer`, so it can be transferred. It keeps no
 * books: wrap it to count or cap.
 *
 * @example const memory = cappedAllocator(heapAllocator(), { maxBytes: "1 MiB" });
 */
export function heapAllocator(...none: []): Allocator {
  checkNoOptions("heapAllocator", none, "For a limit, use cappedAllocator");
  return new HeapAllocator();
}
