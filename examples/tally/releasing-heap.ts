import { type Allocator, type Block, heapAllocator } from "allokit";

/** Empties `block`. Its memory moves to a new object that nothing refers to, which the next minor collection frees. */
function release({ buffer }: Block): void {
  structuredClone(buffer, { transfer: [buffer as ArrayBuffer] });
}

/**
 * A heap that gives freed blocks back to the system soon. On the plain heap, the blocks that a growing map
 * has left behind wait for a full collection, and resident memory goes well past the cap.
 */
export function releasingHeap(): Allocator {
  const heap = heapAllocator();
  return {
    alloc: (type, length, options) => heap.alloc(type, length, options),
    realloc(block, length, options) {
      const resized = heap.realloc(block, length, options);
      release(block);
      return resized;
    },
    free: release,
  };
}
