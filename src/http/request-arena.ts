import type { Allocator } from "../allocator/allocator.ts";
import { Arena } from "../allocator/arena/arena.ts";
import { Scratch, type ScratchSource } from "../allocator/arena/scratch.ts";
import { type CappedAllocator, cappedAllocator } from "../allocator/capped/capped.ts";

const BUDGET = "scratchBytes";

/** An arena of one chunk, so that no bytes are lost between chunks. */
class RequestArena extends Arena implements ScratchSource {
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
export function requestScratch(reservation: Allocator, maxBytes: number): Scratch {
  return new Scratch(new RequestArena(reservation, maxBytes), "Budget", BUDGET, maxBytes);
}
