import type { Allocator, Block } from "../../allocator/allocator.ts";
import { isWorthRetrying } from "../../allocator/blocks/block.ts";
import { disposedError, type OutOfMemoryError } from "../../common/errors.ts";
import { findSanitizer, type Sanitizer } from "../../platform/sanitizer.ts";

/** The size of a collection's first block, unless it is given a capacity. */
export const FIRST_BLOCK_BYTES = 64;

/** By how many bytes a request missed, or 0 if the refusal does not say. */
export function shortfallBytes(refusal: unknown): number {
  const { limit = Infinity, used = 0, requested = 0 } = refusal as OutOfMemoryError;
  return Math.max(0, used + requested - limit);
}

/** Memory with a capacity, which doubles when it is full, or takes less if that is all that the allocator has. */
export abstract class Growable {
  /** The class of the collection, for errors. */
  readonly owner: string;
  /** The part of the collection that stands for all of its blocks. It may be this one. */
  readonly whole: Growable;
  readonly allocator: Allocator;
  /** Kept, since looking it up would slow each call that takes bytes. */
  readonly sanitizer: Sanitizer | undefined;
  capacity = 0;
  #isDisposed = false;
  /** The capacity that was last refused outright, or 0. */
  #refused = 0;

  constructor(owner: string | Growable, allocator: Allocator) {
    this.owner = typeof owner === "string" ? owner : owner.owner;
    this.whole = typeof owner === "string" ? this : owner;
    this.sanitizer = typeof owner === "string" ? findSanitizer() : owner.sanitizer;
    this.allocator = allocator;
  }

  /** Whether the collection was disposed. */
  get isDisposed(): boolean {
    return this.whole.#isDisposed;
  }

  /** What one unit of capacity takes. */
  abstract get unitBytes(): number;

  /** One of its blocks, which all end together. */
  protected abstract get firstBlock(): Block;

  /** Takes exactly this capacity. If the allocator refuses, the contents stay as they were. */
  protected abstract resize(capacity: number): void;

  /** Under the sanitizer, throws if its memory has ended without it, as when an arena is reset. */
  checkLive(): void {
    this.sanitizer?.checkOwned(this.firstBlock, this.owner);
  }

  /** Throws if the collection was disposed. A subclass also throws if its memory was emptied. */
  checkUsable(): void {
    if (this.isDisposed) throw disposedError(`The ${this.owner}`);
    this.checkLive();
  }

  /**
   * Takes the `wanted` capacity, or after each refusal a smaller one, down to `needed`. So spare capacity never
   * causes a refusal. Near a cap it takes half of the room that is left, but `margin` units if there are that many.
   */
  grow(needed: number, wanted: number, margin = 0): void {
    this.checkUsable();
    // At a full cap this throws, and spares each insertion the whole search below.
    if (this.#refused > 0 && needed >= this.#refused) this.resize(needed);
    this.#refused = 0;
    for (let capacity = Math.max(needed, wanted); ; ) {
      try {
        if (capacity !== this.capacity) this.resize(capacity);
        return;
      } catch (error) {
        if (!isWorthRetrying(error)) throw error;
        if (capacity === needed) {
          this.#refused = needed;
          throw error;
        }
        const spare = capacity - needed;
        const excess = Math.ceil(shortfallBytes(error) / this.unitBytes);
        // Figures that leave no room at all prove nothing: a free list counts the old block beside the new one.
        const room = excess <= spare ? spare - excess : spare;
        capacity =
          needed +
          Math.max(Math.floor(room / 2), capacity === wanted && room < spare ? Math.min(room, margin) : 0);
      }
    }
  }

  /** Gives back the capacity beyond `capacity`. Some allocators move a block to shrink it, and may have no room. */
  shrink(capacity: number): void {
    this.checkUsable();
    try {
      if (capacity < this.capacity) this.resize(capacity);
    } catch (error) {
      if (!isWorthRetrying(error)) throw error;
    }
  }

  dispose(): void {
    this.whole.#isDisposed = true;
    this.resize(0);
  }
}
