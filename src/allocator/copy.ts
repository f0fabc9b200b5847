import { checkNoOptions } from "../common/options.ts";
import { show } from "../common/text.ts";
import { utf8Length, writeUtf8 } from "../platform/bytes.ts";
import { findSanitizer } from "../platform/sanitizer.ts";
import { type Allocator, type Block, checkAllocator } from "./allocator.ts";
import { checkBlock, copyOf, UNZEROED } from "./blocks/block.ts";

/**
 * Copies a block into a new block of the same type. The caller frees the result.
 *
 * @throws {OutOfMemoryError} When the allocator refuses `block.byteLength` bytes.
 */
export function dupe<T extends Block>(allocator: Allocator, block: T, ...none: []): T {
  checkNoOptions("dupe", none, "For an alignment, call alloc and copy the block");
  if (typeof allocator?.alloc !== "function") checkAllocator("dupe: allocator", allocator);
  checkBlock(block);
  findSanitizer()?.checkPassed(block, "dupe");
  return copyOf(allocator, block, block.length, UNZEROED);
}

/**
 * Encodes text as UTF-8, in a block of exactly the size needed. The caller frees the result. A lone
 * surrogate becomes U+FFFD.
 *
 * @throws {OutOfMemoryError} When the allocator refuses.
 */
export function encodeUtf8(allocator: Allocator, text: string, ...none: []): Uint8Array {
  checkNoOptions("encodeUtf8", none);
  if (typeof allocator?.alloc !== "function") checkAllocator("encodeUtf8: allocator", allocator);
  if (typeof text !== "string") throw new TypeError(`encodeUtf8: text must be a string, got ${show(text)}`);
  const block = allocator.alloc(Uint8Array, utf8Length(text), UNZEROED);
  writeUtf8(text, block);
  return block;
}
