// Each allocator that the package ships, over a tracker where it has a parent.
import {
  arenaAllocator,
  cappedAllocator,
  fallbackAllocator,
  fixedBufferAllocator,
  freeListAllocator,
  heapAllocator,
  sharedAllocator,
  slabAllocator,
  trackingAllocator,
  wasmAllocator,
} from "allokit";
import { debugAllocator, testingAllocator } from "allokit/testing";

/** A heap in a real WebAssembly memory. Each `malloc` grows the memory, and so empties every other block. */
export function growingWasm() {
  const memory = new WebAssembly.Memory({ initial: 1 });
  let top = 8;
  const malloc = (bytes) => {
    const pointer = top;
    top += Math.ceil(bytes / 8) * 8;
    memory.grow(Math.max(0, Math.ceil((top - memory.buffer.byteLength) / 65_536)));
    return pointer;
  };
  return { allocator: wasmAllocator({ memory, malloc, free() {} }), grow: () => memory.grow(1) };
}

/** Memory that is not zero, as reused memory is not. */
const dirty = (bytes) => new Uint8Array(bytes).fill(0xa5);

export const ALLOCATORS = Object.entries({
  heap: heapAllocator,
  shared: sharedAllocator,
  arena: () => arenaAllocator(heapAllocator()),
  slab: () => slabAllocator(heapAllocator()),
  fixedBuffer: () => fixedBufferAllocator(dirty(1 << 20)),
  freeList: () => freeListAllocator(dirty(1 << 20)),
  fallback: () => fallbackAllocator(fixedBufferAllocator(dirty(256)), heapAllocator()),
  capped: () => cappedAllocator(heapAllocator(), { maxBytes: "1 MiB" }),
  tracking: () => trackingAllocator(heapAllocator()),
  wasm: () => growingWasm().allocator,
  debug: () => debugAllocator(heapAllocator()),
  testing: () => testingAllocator(),
});

/** A seeded source of whole numbers below a limit. */
export function randomFrom(seed) {
  let state = seed;
  return (limit) => {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
    return Math.floor((state / 2 ** 32) * limit);
  };
}

/** Whether the allocator refuses `step`. */
export function isRefused(step) {
  try {
    step();
    return false;
  } catch (error) {
    if (error.code !== "ERR_OUT_OF_MEMORY") throw error;
    return true;
  }
}

/** Adds items until one is refused, and returns how many fitted. */
export function fill(collection, add) {
  let count = 0;
  while (!isRefused(() => add(collection, count))) count++;
  return count;
}
