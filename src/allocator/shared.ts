import { checkNoOptions, checkOptions } from "../common/options.ts";
import { collectIfDue, countFreed } from "../internal/serialize/shared-garbage.ts";
import { types } from "../platform/kinds.ts";
import {
  type Allocator,
  type AllocOptions,
  type Block,
  type BlockType,
  checkAllocator,
} from "./allocator.ts";
import { elementBytes, viewOf } from "./blocks/block.ts";
import { HeapAllocator } from "./heap.ts";

class SharedAllocator extends HeapAllocator {
  override realloc<T extends Block>(block: T, length: number, options?: AllocOptions): T {
    const resized = super.realloc(block, length, options);
    countFreed(block.buffer, block.byteLength);
    return resized;
  }

  override free(block: Block): void {
    super.free(block);
    countFreed(block.buffer, block.byteLength);
  }

  protected override create<T extends Block>(type: BlockType<T>, length: number): T {
    // Not in `free`, whose caller still holds the block.
    collectIfDue();
    return viewOf(type, new SharedArrayBuffer(length * elementBytes(type)), 0, length);
  }
}

/** A heap of shared blocks, for the function `where`. */
export function sharedHeap(where: string): Allocator {
  if (typeof SharedArrayBuffer !== "undefined") return new SharedAllocator();
  throw new Error(`${where} needs SharedArrayBuffer, which a page has only when it is cross-origin isolated`);
}

/**
 * Creates an allocator of shared blocks, which tasks can read and write without a copy.
 *
 * Each block has its own `SharedArrayBuffer`. That memory is released only when every thread that saw it has
 * collected its garbage. So a collection is forced after each 32 MiB that is freed, or that crosses a pool or a port.
 * To reuse large blocks instead, use `pageAllocator({ shared: true })`.
 *
 * Forcing a collection needs Node's inspector, and a thread with a large heap waits until the buffers reach half
 * its size. Views of one buffer count once. A plain `postMessage` forces none, and a buffer that came by one counts
 * as new each time.
 *
 * @example await pool.run(invert, sharedAllocator().alloc(Uint8Array, 4096));
 */
export function sharedAllocator(...none: []): Allocator {
  checkNoOptions("sharedAllocator", none, "For a limit, use cappedAllocator");
  return sharedHeap("sharedAllocator");
}

/**
 * Allocates a block that tasks will write to, and checks that its memory is shared.
 *
 * A task gets a copy of any other block, so its writes would be lost. The caller frees the result.
 *
 * A block of length 0 is not checked.
 *
 * @example const counts = allocShared(allocator, Uint32Array, 256);
 * @throws {TypeError} When the allocator's memory is not shared. The block is then freed.
 * @throws {OutOfMemoryError} When the allocator refuses.
 */
export function allocShared<T extends Block>(
  allocator: Allocator,
  type: BlockType<T>,
  length: number,
  options?: AllocOptions,
): T {
  checkAllocator("allocShared: allocator", allocator);
  checkOptions("allocShared", options, ["alignment", "zero"]);
  const block = allocator.alloc(type, length, options);
  // An empty block has nothing to write to, and most allocators make it without asking their parent.
  if (length === 0 || types.isSharedArrayBuffer(block.buffer)) return block;
  allocator.free(block);
  throw new TypeError(
    "allocShared: this allocator's memory is not shared, so a task would write to a copy. Pass " +
      "sharedAllocator() or a wrapper around it. In a test, pass testingAllocator(sharedAllocator())",
  );
}
