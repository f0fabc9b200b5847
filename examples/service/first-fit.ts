import {
  type Allocator,
  type AllocOptions,
  type Block,
  type BlockType,
  fixedBufferAllocator,
  formatBytes,
  OutOfMemoryError,
} from "allokit";

/** A cache line, so that two threads never write to the same one. It suits every block type too. */
const MIN_ALIGNMENT = 64;

/**
 * Puts each block in the first gap of `buffer` that holds it, so blocks of any size reuse the same memory.
 * It trusts its caller: put a cap or a tracker on top, which checks arguments and frees.
 */
export function firstFitAllocator(buffer: ArrayBufferLike): Allocator {
  const memory = new Uint8Array(buffer);
  /** In order of address. */
  const live: Block[] = [];

  /** The first start for `bytes`, if `moving` were not there. */
  const findGap = (bytes: number, options: AllocOptions | undefined, moving?: Block): number => {
    const alignment = Math.max(MIN_ALIGNMENT, options?.alignment ?? 1);
    let start = 0;
    for (const block of live) {
      if (block === moving) continue;
      if (start + bytes <= block.byteOffset) break;
      start = Math.ceil((block.byteOffset + block.byteLength) / alignment) * alignment;
    }
    if (start + bytes <= memory.length) return start;
    throw new OutOfMemoryError(`There is no gap of ${formatBytes(bytes)} in ${formatBytes(memory.length)}`);
  };

  const place = <T extends Block>(type: BlockType<T>, length: number, start: number): T => {
    const block = fixedBufferAllocator(memory.subarray(start)).alloc(type, length, { zero: false });
    live.splice(live.findLastIndex(({ byteOffset }) => byteOffset < start) + 1, 0, block);
    return block;
  };

  const free = (block: Block): void => void live.splice(live.indexOf(block), 1);

  return {
    alloc(type, length, options) {
      const bytes = length * ("BYTES_PER_ELEMENT" in type ? type.BYTES_PER_ELEMENT : 1);
      const start = findGap(bytes, options);
      if (options?.zero !== false) memory.fill(0, start, start + bytes);
      return place(type, length, start);
    },
    realloc<T extends Block>(block: T, length: number, options?: AllocOptions): T {
      const bytes = length * block.BYTES_PER_ELEMENT;
      const start = findGap(bytes, options, block);
      const keptBytes = Math.min(bytes, block.byteLength);
      if (start !== block.byteOffset)
        memory.copyWithin(start, block.byteOffset, block.byteOffset + keptBytes);
      if (options?.zero !== false) memory.fill(0, start + keptBytes, start + bytes);
      free(block);
      return place(block.constructor as unknown as BlockType<T>, length, start);
    },
    free,
  };
}
