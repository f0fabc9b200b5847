import { checkNoOptions } from "../core/options.ts";
import type { Allocator, Block, BlockType } from "./allocator.ts";
import { viewOf } from "./block.ts";
import { EngineAllocator } from "./heap.ts";

class SharedAllocator extends EngineAllocator {
  protected create<T extends Block>(type: BlockType<T>, length: number, bytes: number): T {
    return viewOf(type, new SharedArrayBuffer(bytes), 0, length);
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
  return new SharedAllocator();
}
