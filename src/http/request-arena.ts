import type { Allocator, AllocOptions, Block, BlockType } from "../allocator/allocator.ts";
import { Arena } from "../allocator/arena/arena.ts";
import { bytesRefused, requestBytes, typeOf } from "../allocator/blocks/block.ts";
import { type CappedAllocator, cappedAllocator } from "../allocator/capped/capped.ts";
import { defer } from "../common/defer.ts";
import { labelOf } from "../common/text.ts";

const BUDGET = "scratchBytes";

/**
 * A request's scratch memory, which its blocks and charges share. It is one chunk, so that no bytes are
 * lost between chunks. That chunk fills the cap below, so the arena counts its charges itself.
 */
export class RequestArena extends Arena {
  readonly #cap: CappedAllocator;
  readonly #maxBytes: number;
  #chargedBytes = 0;

  constructor(reservation: Allocator, maxBytes: number) {
    // A cap of its own, so that the bytes which a chunked body did not use never become scratch memory.
    const cap = cappedAllocator(reservation, { name: BUDGET, maxBytes });
    super(cap, { name: "request", chunkBytes: maxBytes || 1 });
    this.#cap = cap;
    this.#maxBytes = maxBytes;
  }

  override alloc<T extends Block>(type: BlockType<T>, length: number, options?: AllocOptions): T {
    if (this.#chargedBytes > 0) this.#checkRoom(requestBytes(type, length, options));
    return super.alloc(type, length, options);
  }

  override realloc<T extends Block>(block: T, length: number, options?: AllocOptions): T {
    if (this.#chargedBytes > 0) {
      const bytes = requestBytes(typeOf(block), length, options);
      if (bytes > block.byteLength) this.#checkRoom(this.isLast(block) ? bytes - block.byteLength : bytes);
    }
    return super.realloc(block, length, options);
  }

  /** Refuses new blocks and charges. The old ones stay valid until `dispose()`. */
  seal(): void {
    this.disposed = true;
    this.enter();
  }

  protected override onCharge(bytes: number): { dispose(): void } {
    this.#checkRoom(bytes);
    // If the cap has no room, the unused part of the chunk stands for these bytes.
    const below = super.onCharge(bytes <= this.#cap.stats().remainingBytes ? bytes : 0);
    this.#chargedBytes += bytes;
    return defer(() => {
      this.#chargedBytes -= bytes;
      below.dispose();
    });
  }

  #checkRoom(requested: number): void {
    const used = this.usedBytes + this.#chargedBytes;
    // Once sealed, the arena refuses with ERR_DISPOSED instead.
    if (this.disposed || used + requested <= this.#maxBytes) return;
    throw bytesRefused(labelOf("Budget", BUDGET), { budget: BUDGET, limit: this.#maxBytes, used, requested });
  }
}
