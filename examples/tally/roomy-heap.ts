import { type Allocator, type AllocOptions, type Block, heapAllocator } from "allokit";

/** A block smaller than this is cheap to copy. */
const LARGE_BYTES = 256 * 1024;

type ViewClass<T> = new (buffer: ArrayBufferLike, byteOffset: number, length: number) => T;

/**
 * A heap on which a large block moves once, into a buffer of `roomBytes`, and then grows in place. The system
 * gives memory only to the pages that are written. On the plain heap, each old copy of a growing block would
 * stay resident until the next full garbage collection.
 */
export function roomyHeap(roomBytes: number): Allocator {
  const heap = heapAllocator();
  return {
    alloc: (type, length, options) => heap.alloc(type, length, options),
    free: (block) => heap.free(block),
    realloc<T extends Block>(block: T, length: number, options?: AllocOptions): T {
      const bytes = length * block.BYTES_PER_ELEMENT;
      if (bytes < LARGE_BYTES || bytes > roomBytes || Buffer.isBuffer(block))
        return heap.realloc(block, length, options);
      const old = new Uint8Array(block.buffer, block.byteOffset, block.byteLength);
      const room =
        old.buffer.byteLength === roomBytes ? new Uint8Array(old.buffer) : heap.realloc(old, roomBytes);
      if (options?.zero !== false) room.fill(0, old.length, bytes);
      return new (block.constructor as ViewClass<T>)(room.buffer, 0, length);
    },
  };
}
