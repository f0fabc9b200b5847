import type { Allocator } from "allokit";

/** Writes each byte of `text`, shifted by `offset` and wrapping at 256, to `target`, which may be `text`. */
export function shiftInto(target: Uint8Array, text: Uint8Array, offset: number): void {
  for (let index = 0; index < text.length; index++) target[index] = ((text[index] as number) + offset) & 0xff;
}

/**
 * Shifts every byte by `offset`, wrapping at 256. The caller frees the result.
 *
 * @throws {OutOfMemoryError} When the allocator refuses `text.length` bytes.
 */
export function caesarCiphered(allocator: Allocator, offset: number, text: Uint8Array): Uint8Array {
  const result = allocator.alloc(Uint8Array, text.length, { zero: false });
  shiftInto(result, text, offset);
  return result;
}

/**
 * The same result from a wasteful author, whom only a cap gives away. The caller frees the result.
 *
 * @throws {OutOfMemoryError} When the allocator refuses three times `text.length` bytes.
 */
export function greedyCaesarCiphered(allocator: Allocator, offset: number, text: Uint8Array): Uint8Array {
  const roomy = allocator.alloc(Uint8Array, text.length * 3, { zero: false });
  shiftInto(roomy, text, offset);
  try {
    return allocator.realloc(roomy, text.length);
  } catch (error) {
    allocator.free(roomy);
    throw error;
  }
}
