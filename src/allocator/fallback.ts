import { isOutOfMemory } from "../common/errors.ts";
import { checkNamedOptions, type NameOption } from "../common/options.ts";
import { labelOf } from "../common/text.ts";
import {
  type Allocator,
  type AllocOptions,
  type Block,
  type BlockType,
  checkAllocator,
} from "./allocator.ts";
import { copyOf } from "./blocks/block.ts";
import type { Charge } from "./charge.ts";
import { CheckingAllocator } from "./checking-allocator.ts";

class Fallback extends CheckingAllocator<Allocator> {
  readonly #primary: Allocator;
  readonly #secondary: Allocator;

  constructor(primary: Allocator, secondary: Allocator, options: NameOption | undefined) {
    super(labelOf("Fallback allocator", checkNamedOptions("fallbackAllocator", options)));
    checkAllocator("fallbackAllocator: primary", primary);
    checkAllocator("fallbackAllocator: secondary", secondary);
    this.#primary = primary;
    this.#secondary = secondary;
  }

  protected override onCharge(bytes: number): Charge {
    return this.passCharge(this.#secondary, bytes);
  }

  protected acquire(type: BlockType<Block>, length: number, _bytes: number, options?: AllocOptions): Block {
    try {
      return this.#take(this.#primary, type, length, options);
    } catch (error) {
      if (!isOutOfMemory(error)) throw error;
      return this.#take(this.#secondary, type, length, options);
    }
  }

  protected resize(
    block: Block,
    owner: Allocator,
    length: number,
    _bytes: number,
    options?: AllocOptions,
  ): Block {
    try {
      return this.replace(block, owner.realloc(block, length, options), owner);
    } catch (error) {
      if (!isOutOfMemory(error)) throw error;
      const other = owner === this.#primary ? this.#secondary : this.#primary;
      const moved = copyOf(other, block, length, options);
      this.liveBlocks.add(moved, other);
      this.free(block);
      return moved;
    }
  }

  protected release(block: Block, owner: Allocator): void {
    owner.free(block);
  }

  #take(owner: Allocator, type: BlockType<Block>, length: number, options?: AllocOptions): Block {
    const block = owner.alloc(type, length, options);
    this.liveBlocks.add(block, owner);
    return block;
  }
}

/**
 * Creates an allocator that tries `primary` first, and uses `secondary` when that refuses.
 *
 * Each block is freed to the allocator that it came from. If that allocator cannot resize the block, the
 * block moves to the other one. A charge goes to `secondary`.
 *
 * @example const memory = fallbackAllocator(fixedBufferAllocator(new Uint8Array(4096)), heapAllocator());
 */
export function fallbackAllocator(primary: Allocator, secondary: Allocator, options?: NameOption): Allocator {
  return new Fallback(primary, secondary, options);
}
