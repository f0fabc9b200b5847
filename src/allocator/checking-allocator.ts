import { disposedError } from "../common/errors.ts";
import { type Allocator, type AllocOptions, type Block, type BlockType, Chargeable } from "./allocator.ts";
import { checkIntact, copyOf, newBlock, requestBytes, typeOf } from "./blocks/block.ts";
import { LiveBlocks } from "./blocks/live-blocks.ts";
import { type Charge, chargeThrough } from "./charge.ts";

/**
 * The base of every allocator that knows its live blocks. It checks arguments, detects an invalid
 * free and deals with empty blocks, so a subclass sees only valid requests for at least one byte.
 * The subclass adds each block that it returns to `liveBlocks`, and `free` removes it.
 */
export abstract class CheckingAllocator<R> extends Chargeable implements Allocator {
  protected readonly label: string;
  protected readonly liveBlocks: LiveBlocks<R>;
  /** Set by a subclass that can be disposed. Frees still work afterwards, for `finally` blocks. */
  protected disposed = false;

  constructor(label: string) {
    super();
    this.label = label;
    this.liveBlocks = new LiveBlocks(label);
  }

  alloc<T extends Block>(type: BlockType<T>, length: number, options?: AllocOptions): T {
    if (this.disposed) throw disposedError(this.label);
    const bytes = requestBytes(type, length, options);
    return bytes === 0 ? newBlock(type, 0) : (this.acquire(type, length, bytes, options) as T);
  }

  realloc<T extends Block>(block: T, length: number, options?: AllocOptions): T {
    if (this.disposed) throw disposedError(this.label);
    const type = typeOf(block);
    const bytes = requestBytes(type, length, options);
    const record = this.liveBlocks.find(block);
    if (record === undefined) {
      checkIntact(block);
      return this.alloc(type, length, options);
    }
    if (bytes === 0) {
      this.free(block);
      return newBlock(type, 0);
    }
    return this.resize(block, record, length, bytes, options) as T;
  }

  free(block: Block): void {
    const record = this.liveBlocks.remove(block);
    if (record !== undefined) this.release(block, record);
  }

  /** Passes a charge on to `parent`, unless this allocator is disposed. */
  protected passCharge(parent: Allocator, bytes: number, onEnd?: () => void): Charge {
    if (this.disposed) throw disposedError(this.label);
    return chargeThrough(parent, bytes, onEnd);
  }

  /** Records `resized` in the place of `block`, which may be the same object. */
  protected replace(block: Block, resized: Block, record: R): Block {
    this.liveBlocks.remove(block);
    this.liveBlocks.add(resized, record);
    return resized;
  }

  /** Resizes by copying to a new block. */
  protected move(block: Block, length: number, options?: AllocOptions): Block {
    const moved = copyOf(this, block, length, options);
    this.free(block);
    return moved;
  }

  protected abstract acquire(
    type: BlockType<Block>,
    length: number,
    bytes: number,
    options?: AllocOptions,
  ): Block;

  protected abstract resize(
    block: Block,
    record: R,
    length: number,
    bytes: number,
    options?: AllocOptions,
  ): Block;

  protected abstract release(block: Block, record: R): void;
}
