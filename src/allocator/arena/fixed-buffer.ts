import { checkNamedOptions, type NameOption } from "../../common/options.ts";
import { labelOf } from "../../common/text.ts";
import type { Allocator, AllocOptions, Block, BlockType } from "../allocator.ts";
import { alignUp, bytesRefused } from "../blocks/block.ts";
import { memoryLost, suppliedBytes } from "../blocks/supplied.ts";
import type { RetentionStats } from "./arena.ts";
import { BumpAllocator } from "./bump.ts";

/** An arena in memory that the caller supplied. */
export interface FixedBufferAllocator extends Allocator {
  /** Ends every block and starts again at the first byte. */
  reset(): void;
  /** Returns the bytes in use, and the rest of the buffer as `retainedBytes`. */
  stats(): RetentionStats;
}

class FixedBuffer extends BumpAllocator implements FixedBufferAllocator {
  readonly #bytes: Uint8Array;
  readonly #capacityBytes: number;
  readonly #name: string | undefined;

  constructor(bytes: Uint8Array, options: NameOption | undefined) {
    super();
    this.#name = checkNamedOptions("fixedBufferAllocator", options);
    this.#bytes = suppliedBytes("fixedBufferAllocator", bytes);
    this.#capacityBytes = bytes.length;
    this.enter(this.#bytes);
  }

  override alloc<T extends Block>(type: BlockType<T>, length: number, options?: AllocOptions): T {
    if (this.#bytes.length < this.#capacityBytes && length > 0) {
      throw memoryLost(labelOf("Fixed buffer", this.#name));
    }
    return super.alloc(type, length, options);
  }

  stats(): RetentionStats {
    return { liveBytes: this.usedBytes, retainedBytes: this.#capacityBytes - this.usedBytes };
  }

  reset(): void {
    this.usedBytes = 0;
    this.enter(this.#bytes);
  }

  protected makeRoom(bytes: number, alignment: number): never {
    const { byteOffset } = this.#bytes;
    const limit = this.#capacityBytes;
    const used = Math.min(limit, alignUp(byteOffset + this.consumedBytes, alignment) - byteOffset);
    throw bytesRefused(labelOf("Fixed buffer", this.#name), {
      budget: this.#name,
      limit,
      used,
      requested: bytes,
    });
  }

  protected growRegion(): undefined {
    return undefined;
  }
}

/**
 * Creates an arena that allocates only from the memory that you supply.
 *
 * Only the newest block can be reclaimed or grown in place. The buffer of `bytes` can no longer be
 * transferred.
 *
 * `bytes` may be a region of a `WebAssembly.Memory`, until that grows, as for `freeListAllocator`.
 *
 * @example const stack = fixedBufferAllocator(new Uint8Array(4096));
 */
export function fixedBufferAllocator(bytes: Uint8Array, options?: NameOption): FixedBufferAllocator {
  return new FixedBuffer(bytes, options);
}
