import {
  type Allocator,
  type AllocOptions,
  type Block,
  type BlockType,
  Chargeable,
} from "../allocator/allocator.ts";
import type { ScratchSource } from "../allocator/arena/scratch.ts";
import { checkBlock, copyOf, newBlock, typeOf } from "../allocator/blocks/block.ts";
import { pin } from "../allocator/blocks/pin.ts";
import { type Charge, chargeThrough } from "../allocator/charge.ts";
import { HeapAllocator } from "../allocator/heap.ts";
import { LARGE_BLOCK_BYTES } from "../allocator/pages/page-allocator.ts";
import { endWith, knownBlock } from "../allocator/watcher.ts";
import { forEachDespiteFailures } from "../internal/dispose.ts";
import { types } from "../platform/kinds.ts";

/**
 * Scratch memory that asks a parent for each block, so that the parent can check, count or refuse it.
 * What a task does not free is freed when it ends.
 */
export class ParentScratch extends Chargeable implements ScratchSource {
  readonly largeBytes: number = LARGE_BLOCK_BYTES;
  readonly #parent: Allocator;
  /** From the task's block to the parent's. They are the same, unless the parent's is shared. */
  readonly #live = new Map<Block, Block>();

  constructor(parent: Allocator) {
    super();
    this.#parent = parent;
  }

  alloc<T extends Block>(type: BlockType<T>, length: number, options?: AllocOptions): T {
    if (length === 0) return newBlock(type, 0);
    return this.#adopt(this.#parent.alloc(type, length, options), () => newBlock(type, length));
  }

  realloc<T extends Block>(block: T, length: number, options?: AllocOptions): T {
    const resized = this.#parent.realloc((this.#live.get(block) as T | undefined) ?? block, length, options);
    this.#live.delete(block);
    return this.#adopt(resized, () => copyOf(new HeapAllocator(), block, length, options));
  }

  free(block: Block): void {
    checkBlock(block);
    // An unknown block goes to the parent too, since it is the one to report a double free.
    const original = this.#live.get(block) ?? block;
    this.#live.delete(block);
    this.#parent.free(original);
  }

  protected override onCharge(bytes: number): Charge {
    return chargeThrough(this.#parent, bytes);
  }

  clear(): void {
    // Newest first, which lets a parent that is an arena reclaim them.
    const blocks = [...this.#live.keys()].reverse();
    forEachDespiteFailures(blocks, "freeing a task's scratch memory", (block) => {
      const record = knownBlock(block);
      if (record !== undefined) record.cause = "its task ended";
      this.free(block);
    });
  }

  /** Shared memory would reach the caller uncopied and then be freed, so the task gets a private block. */
  #adopt<T extends Block>(original: T, makePrivate: () => T): T {
    if (original.length === 0) return newBlock(typeOf(original), 0);
    const block = types.isSharedArrayBuffer(original.buffer) ? endWith(original, makePrivate()) : original;
    pin(block.buffer);
    this.#live.set(block, original);
    return block;
  }
}
