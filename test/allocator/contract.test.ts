import {
  arenaAllocator as arena,
  cappedAllocator,
  fallbackAllocator,
  fixedBufferAllocator,
  freeListAllocator,
  heapAllocator as heap,
  pageAllocator,
  sharedAllocator,
  slabAllocator as slab,
  trackingAllocator as tracking,
  wasmAllocator,
} from "allokit";
import {
  allocatorContract,
  debugAllocator as debug,
  failingAllocator,
  testingAllocator,
} from "allokit/testing";
import { describe, expect, test } from "vitest";
import { sqlite } from "../fixtures/sqlite.js";

const { heap: sqliteHeap } = await sqlite();

const capped = (parent) => cappedAllocator(parent, { maxBytes: "1 MiB" });
const fixed = (bytes) => fixedBufferAllocator(new Uint8Array(bytes + 3).fill(0xcc).subarray(3));
const freeList = (bytes) => freeListAllocator(new Uint8Array(bytes + 3).fill(0xcc).subarray(3));

describe.each(
  Object.entries({
    heap,
    shared: sharedAllocator,
    pages: () => pageAllocator(),
    "shared pages": () => pageAllocator({ shared: true }),
    "a branch": () => cappedAllocator(capped(heap()), { share: 1 }),
    testing: testingAllocator,
    tracking: () => tracking(heap()),
    capped: () => capped(heap()),
    arena: () => arena(heap()),
    slab: () => slab(heap()),
    debug: () => debug(heap()),
    fixed: () => fixed(65_536),
    "free list": () => freeList(65_536),
    wasm: () => wasmAllocator(sqliteHeap),
    "tracking over capped over wasm": () => tracking(capped(wasmAllocator(sqliteHeap))),
    reservation: () => capped(heap()).reserve("64 KiB"),
    fallback: () => fallbackAllocator(fixed(200), heap()),
    failing: () => failingAllocator(heap(), { failAt: 1e6 }),
    "arena of tiny chunks over debug": () => arena(debug(heap()), { chunkBytes: 1 }),
    "arena over capped over slab": () => arena(capped(slab(heap()))),
    "arena over arena over shared": () => arena(arena(sharedAllocator())),
    "tracking over capped over slab": () => tracking(capped(slab(heap()))),
    "tracking over arena": () => tracking(arena(heap())),
    "slab over fixed": () => slab(fixed(65_536)),
    "arena over capped over free list": () => arena(capped(freeList(65_536))),
    "debug over slab": () => debug(slab(heap())),
  }),
)("%s", (_name, create) => {
  for (const { name, run } of allocatorContract(create)) test(name, run);
});

/** The heap allocator with one method replaced. */
function broken(replace) {
  const memory = heap();
  const sound = {
    alloc: (...args) => memory.alloc(...args),
    realloc: (...args) => memory.realloc(...args),
    free: () => {},
  };
  return { ...sound, ...replace(sound) };
}

const view = (type, ...args) => (type === Buffer ? Buffer.from(...args) : new type(...args));

test.each(
  Object.entries({
    "dirty memory": [
      /zeroed, even/,
      (sound) => {
        const freed = new Map();
        return {
          alloc: (type, length, options) => {
            const old = type === Uint8Array && freed.get(length);
            freed.delete(length);
            return old || sound.alloc(type, length, options);
          },
          free: (block) => block.constructor === Uint8Array && freed.set(block.length, block),
        };
      },
    ],
    overlap: [
      /never overlap/,
      (sound) => {
        const buffer = new ArrayBuffer(65_536);
        return { alloc: (type, ...rest) => view(type, buffer, 0, sound.alloc(type, ...rest).length) };
      },
    ],
    "wrong alignment": [
      /aligned/,
      (sound) => ({
        alloc: (type, ...rest) => {
          const { length, byteLength } = sound.alloc(type, ...rest);
          return view(type, new ArrayBuffer(byteLength + 8), 8, length);
        },
      }),
    ],
    "a realloc that loses data": [
      /realloc keeps/,
      (sound) => ({
        realloc: (block, length) => sound.alloc(block.constructor, length),
      }),
    ],
  }),
)("an allocator with %s fails the contract", async (_fault, [name, replace]) => {
  const check = allocatorContract(() => broken(replace)).find((candidate) => name.test(candidate.name));
  await expect(check.run()).rejects.toMatchObject({ code: "ERR_ASSERTION" });
});
