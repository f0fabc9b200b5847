import { show } from "../common/text.ts";

/** A piece of memory: any typed array, or a `Buffer`. */
export type Block = NodeJS.TypedArray;

/** The class of a block, such as `Uint8Array`, `Float64Array` or `Buffer`. */
export type BlockType<T extends Block> =
  | { readonly BYTES_PER_ELEMENT: number; readonly prototype: T }
  // `Buffer`, whose declared type has neither of the above.
  | { allocUnsafeSlow(size: number): T };

/** The options of `alloc` and `realloc`. For speed, their values are checked but their names are not. */
export interface AllocOptions {
  /** A power of two that the block's `byteOffset` is a multiple of. It is at least the element size. */
  alignment?: number | undefined;
  /** `false` skips zeroing, so the block may hold old data. Default: `true`. */
  zero?: boolean | undefined;
}

/**
 * The key of the optional method through which a wrapper passes a `charge` on to its parent.
 *
 * @example const wrapper = { alloc, realloc, free, [chargeSymbol]: (bytes) => charge(parent, bytes) };
 */
export const chargeSymbol: unique symbol = /* @__PURE__ */ Symbol.for("allokit.charge");

/** A source of memory. A function that needs memory takes an allocator as a parameter. */
export interface Allocator {
  /**
   * Returns a block of exactly `length` elements. A negative or fractional length is a `RangeError`.
   *
   * @example const counts = allocator.alloc(Int32Array, 10);
   * @throws {OutOfMemoryError} When the allocator refuses.
   */
  alloc<T extends Block>(type: BlockType<T>, length: number, options?: AllocOptions): T;
  /**
   * Resizes a block, keeps its contents and zeroes the new part. Use only the result afterwards. To keep an
   * `alignment`, pass it again.
   *
   * @throws {OutOfMemoryError} When the allocator refuses. `block` is then still valid and owned.
   */
  realloc<T extends Block>(block: T, length: number, options?: AllocOptions): T;
  /**
   * Takes a block back. Pass the same object that `alloc` or `realloc` returned.
   *
   * @throws {InvalidFreeError} When it is not a live block of this allocator, if the allocator can tell.
   */
  free(block: Block): void;
  /** Counts `bytes` until the result is disposed. Only `charge` calls it, and a wrapper passes it on. */
  [chargeSymbol]?(bytes: number): { dispose(): void } | undefined;
}

/** The one class that names the symbol: esbuild cannot leave a class with a computed key out of a bundle. */
export abstract class Chargeable {
  [chargeSymbol](bytes: number): { dispose(): void } | undefined {
    return this.onCharge?.(bytes);
  }

  /** Left out by an allocator that has no parent, where a charge stops. */
  protected onCharge?(bytes: number): { dispose(): void };
}

/** The methods that end an allocator. */
export interface Ending extends Disposable {
  /** Ends the allocator; new work then gets `ERR_DISPOSED`. Calling it again is harmless. */
  dispose(): void;
}

/** Refuses a value that lacks the three methods. */
export function checkAllocator(subject: string, value: unknown): void {
  const { alloc, realloc, free } = Object(value);
  if (typeof alloc === "function" && typeof realloc === "function" && typeof free === "function") return;
  throw new TypeError(`${subject} must be an Allocator (with alloc, realloc and free), got ${show(value)}`);
}
