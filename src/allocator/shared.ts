import { checkNoOptions } from "../internal/options.ts";
import type { Allocator, Block, BlockType } from "./allocator.ts";
import { HeapAllocator } from "./heap.ts";
import { elementBytes, viewOf } from "./parts/block.ts";

class SharedAllocator extends HeapAllocator {
  protected override create<T extends Block>(type: BlockType<T>, length: number): T {
    return viewOf(type, new SharedArrayBuffer(length * elementBytes(type)), 0, length);
  }
}

/**
 * Blocks over `SharedArrayBuffer`s, which tasks read and write with no copy. The memory goes back only
 * when every thread that saw it has collected it, so reuse blocks, or put a slab on top.
 *
 * @example await pool.run(invert, sharedAllocator().alloc(Uint8Array, 4096));
 */
export function sharedAllocator(...none: []): Allocator {
  checkNoOptions("sharedAllocator", none, "For a limit, use cappedAllocator");
  if (typeof SharedArrayBuffer === "undefined") {
    throw new Error(
      "sharedAllocator needs SharedArrayBuffer, which a page has only when it is cross-origin isolated",
    );
  }
  return new SharedAllocator();
}
