import type { Allocator } from "../allocator/allocator.ts";
import { Arena, type ArenaAllocator, type RetentionStats } from "../allocator/arena/arena.ts";
import { Scratch, type ScratchSource } from "../allocator/arena/scratch.ts";
import { type CappedAllocator, cappedAllocator } from "../allocator/capped/capped.ts";
import type { Size } from "../common/size.ts";

const BUDGET = "scratchBytes";

/** An arena that asks for all its bytes as one chunk, so that none are lost between chunks. */
class OneChunkArena extends Arena implements ScratchSource {
  readonly #cap: CappedAllocator;

  constructor(reservation: Allocator, maxBytes: number) {
    // A cap of its own, so that the bytes which a chunked body did not use never become scratch memory.
    const cap = cappedAllocator(reservation, { name: BUDGET, maxBytes });
    super(cap, { chunkBytes: maxBytes || 1 });
    this.#cap = cap;
  }

  clear(): void {
    this.dispose();
  }

  protected override onCharge(bytes: number): { dispose(): void } {
    // Once the chunk has filled the cap, its unused part stands for these bytes.
    return super.onCharge(bytes <= this.#cap.stats().remainingBytes ? bytes : 0);
  }
}

/** A request's scratch memory, in which its blocks and charges share `maxBytes` of `reservation`. */
export class RequestArena extends Scratch implements ArenaAllocator {
  readonly #arena: OneChunkArena;

  constructor(reservation: Allocator, maxBytes: number) {
    const arena = new OneChunkArena(reservation, maxBytes);
    super(arena, "Budget", BUDGET, maxBytes);
    this.#arena = arena;
  }

  stats(): RetentionStats {
    return this.#arena.stats();
  }

  reset(options?: { retainBytes?: Size | undefined }): void {
    this.#arena.reset(options);
    this.startOver();
  }

  dispose(): void {
    this.end();
  }

  [Symbol.dispose](): void {
    this.end();
  }
}
