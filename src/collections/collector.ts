import type { Allocator } from "../allocator/allocator.ts";
import { checkIntact, UNZEROED } from "../allocator/blocks/block.ts";
import { plural } from "../common/text.ts";
import { ArrayList } from "./array-list.ts";

/** Joins the pieces of a stream into one block. */
export interface Collector {
  appendSlice(piece: Uint8Array): void;
  /** All the pieces as one block, which the caller frees. */
  toOwnedSlice(): Buffer;
  /** Frees the block, unless it was handed over. */
  dispose(): void;
}

/** With a `length`, the collector allocates at once and accepts exactly that many bytes. Without, it grows. */
export function collect(allocator: Allocator, length: number | undefined, subject: string): Collector {
  if (length === undefined) return new ArrayList<Buffer>(allocator, Buffer);
  const block = allocator.alloc(Buffer, length, UNZEROED);
  let filled = 0;
  let ownsBlock = true;
  return {
    appendSlice(piece) {
      checkIntact(block);
      checkIntact(piece);
      if (filled + piece.length > length) {
        throw new RangeError(`${subject} is longer than its length of ${plural(length, "byte")}`);
      }
      // `set` copies into shared memory a byte at a time, unless both sides happen to be aligned alike.
      if (piece.length > 0) block.fill(piece, filled, filled + piece.length);
      filled += piece.length;
    },
    toOwnedSlice() {
      checkIntact(block);
      if (filled < length)
        throw new RangeError(`${subject} ended after ${filled} of ${plural(length, "byte")}`);
      ownsBlock = false;
      return block;
    },
    dispose() {
      if (!ownsBlock) return;
      ownsBlock = false;
      allocator.free(block);
    },
  };
}
