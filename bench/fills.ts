// Work that takes all the memory it is allowed.
import { type Allocator, ArrayList, defineTask, OutOfMemoryError } from "allokit";
import { HashMap } from "allokit/collections";

/** Fills an allocator, frees it again, and returns how many items fitted. */
export type Fill = (allocator: Allocator) => number;

function untilRefused(add: (index: number) => unknown): number {
  let count = 0;
  try {
    for (; ; count++) add(count);
  } catch (error) {
    if (error instanceof OutOfMemoryError) return count;
    throw error;
  }
}

function blocksOf(bytes: number): Fill {
  return (allocator) => {
    const blocks: Uint8Array[] = [];
    untilRefused(() => blocks.push(allocator.alloc(Uint8Array, bytes).fill(1)));
    for (const block of blocks) allocator.free(block);
    return blocks.length;
  };
}

/** By name. */
export const FILLS = {
  keys(allocator) {
    using map = new HashMap(allocator, String, { count: Uint32Array, sum: Float64Array });
    const key = Buffer.from("user-000000000");
    return untilRefused((index) => {
      key.writeUInt32LE(index, 8);
      map.getOrPut(key);
    });
  },
  ids(allocator) {
    using map = new HashMap(allocator, Float64Array, Uint32Array);
    return untilRefused((index) => map.set(index * 7919, index));
  },
  list(allocator) {
    using list = new ArrayList(allocator, Float64Array);
    return untilRefused((index) => list.append(index));
  },
  small: blocksOf(16 * 1024),
  medium: blocksOf(4 * 1024 * 1024),
  whole: blocksOf(64 * 1024 * 1024),
} satisfies Record<string, Fill>;

/** Fills its scratch memory. */
export const fillScratch = defineTask(
  import.meta.url,
  "fillScratch",
  (name: keyof typeof FILLS, { allocator }) => FILLS[name](allocator),
);
