import {
  arenaAllocator,
  cappedAllocator,
  fallbackAllocator,
  fixedBufferAllocator,
  freeListAllocator,
  heapAllocator as heap,
  sharedAllocator,
  slabAllocator,
  trackingAllocator,
} from "allokit";
import { debugAllocator, testingAllocator } from "allokit/testing";
import { describe, expect, test } from "vitest";
import { script, thrownBy } from "../helpers.ts";

const DETECTING = {
  tracking: trackingAllocator,
  capped: (parent) => cappedAllocator(parent, { maxBytes: "3 GiB" }),
  slab: slabAllocator,
  fallback: (parent) => fallbackAllocator(parent, heap()),
  debug: debugAllocator,
  "free list": () => freeListAllocator(new Uint8Array(4096)),
};
const ALL = { ...DETECTING, arena: arenaAllocator, fixed: () => fixedBufferAllocator(new Uint8Array(4096)) };

function transfer(block) {
  try {
    structuredClone(block.buffer, { transfer: [block.buffer] });
  } catch (error) {
    // Node 20 copies a buffer that cannot be transferred; later versions throw.
    expect(error.name).toBe("DataCloneError");
  }
}

describe.each(Object.entries(DETECTING))("%s", (_name, wrap) => {
  test("a second free throws, and the next two blocks do not overlap", () => {
    const memory = wrap(slabAllocator(heap()));
    const block = memory.alloc(Uint8Array, 64);
    memory.free(block);
    expect(thrownBy(() => memory.free(block)).code).toBe("ERR_INVALID_FREE");
    expect(thrownBy(() => memory.realloc(block, 8)).code).toBe("ERR_INVALID_FREE");
    const first = memory.alloc(Uint8Array, 64).fill(1);
    memory.alloc(Uint8Array, 64).fill(2);
    expect(first).toEqual(new Uint8Array(64).fill(1));
  });

  test("freeing a subarray or a foreign block throws, and the block stays live", () => {
    const memory = wrap(heap());
    const block = memory.alloc(Uint8Array, 64);
    for (const wrong of [block.subarray(0, 8), block.subarray(), wrap(heap()).alloc(Uint8Array, 64)]) {
      expect(thrownBy(() => memory.free(wrong)).code).toBe("ERR_INVALID_FREE");
    }
    for (const wrong of [undefined, 3, {}, block.buffer]) expect(() => memory.free(wrong)).toThrow(TypeError);
    memory.free(block);
  });

  test("the books stay right when a live block is transferred", () => {
    const root = trackingAllocator(heap());
    const memory = wrap(root);
    const block = memory.alloc(Uint8Array, 64);
    transfer(block);
    memory.free(block);
    expect(thrownBy(() => memory.free(block)).code).toBe("ERR_INVALID_FREE");
    expect(memory.stats?.().liveBytes ?? 0).toBe(0);
    memory.dispose?.();
    expect(root.stats().liveBytes).toBe(0);
  });

  test("a block looks like any other typed array", () => {
    const block = wrap(heap()).alloc(Uint8Array, 2);
    expect(Reflect.ownKeys(block)).toEqual(["0", "1"]);
  });
});

describe.each(Object.entries(ALL))("%s", (_name, wrap) => {
  test("a block that was filled and freed comes back as zeros", () => {
    const memory = wrap(slabAllocator(heap()));
    memory.free(memory.alloc(Uint8Array, 100).fill(0xff));
    expect(memory.alloc(Uint8Array, 100)).toEqual(new Uint8Array(100));
  });

  test("a type that is no block is a TypeError, and so is a length that is no number", () => {
    const memory = wrap(heap());
    for (const type of [Array, DataView, undefined, new Uint8Array(1)])
      expect(() => memory.alloc(type, 1)).toThrow(/type must be/);
    for (const length of ["4", 4n, undefined])
      expect(() => memory.alloc(Uint8Array, length)).toThrow(/length must be/);
  });
});

test.each(["arena", "slab", "fixed", "free list"])(
  "transferring one %s block's buffer leaves its neighbours intact",
  (name) => {
    const memory = ALL[name](heap());
    const [block, neighbour] = [memory.alloc(Uint8Array, 8), memory.alloc(Uint8Array, 8).fill(5)];
    transfer(block);
    expect([block.length, neighbour]).toEqual([8, new Uint8Array(8).fill(5)]);
  },
);

test("a chunk of whole WebAssembly pages is pinned too", () => {
  const block = arenaAllocator(heap(), { chunkBytes: 65_536 }).alloc(Uint8Array, 8);
  transfer(block);
  expect(block.length).toBe(8);
});

test("a block of 2 GiB + 8 bytes has its exact length and exact books", () => {
  const bytes = 2 ** 31 + 8;
  const root = trackingAllocator(heap());
  const cap = cappedAllocator(root, { maxBytes: bytes });
  for (const memory of [cap, slabAllocator(cap), arenaAllocator(cap)]) {
    const block = memory.alloc(Uint8Array, bytes, { zero: false });
    expect([block.length, memory.stats().liveBytes, root.stats().liveBytes]).toEqual([bytes, bytes, bytes]);
    expect(thrownBy(() => memory.alloc(Uint8Array, 1)).code).toBe("ERR_OUT_OF_MEMORY");
    memory.free(block);
    memory.dispose?.();
    expect(root.stats().liveBytes).toBe(0);
  }
});

test("a fixed buffer aligns blocks that lie past 2 GiB", () => {
  const memory = fixedBufferAllocator(new Uint8Array(2 ** 31 + 64));
  memory.alloc(Uint8Array, 2 ** 31 + 3, { zero: false });
  expect(memory.alloc(Float64Array, 1).byteOffset).toBe(2 ** 31 + 8);
});

test("a fixed buffer that starts at byte 3 aligns, and exactly its size fits", () => {
  const memory = fixedBufferAllocator(new Uint8Array(16).subarray(3), { name: "stack" });
  expect([memory.alloc(Uint8Array, 3).byteOffset, memory.alloc(Float32Array, 2).byteOffset]).toEqual([3, 8]);
  expect(() => memory.alloc(Uint8Array, 1)).toThrow(
    'Fixed buffer "stack" refused 1 B: 13 B of 13 B is in use',
  );
  memory.reset();
  expect(memory.alloc(Uint8Array, 13).length).toBe(13);
});

test("a fixed buffer works in a WebAssembly.Memory, and says so when that has grown", async () => {
  // In a process of its own, since getting this wrong aborts Node.
  const { stdout } = await script(`
    import { arenaAllocator, fixedBufferAllocator } from "allokit";
    const wasm = new WebAssembly.Memory({ initial: 1 });
    const memory = fixedBufferAllocator(new Uint8Array(wasm.buffer, 1024, 8192));
    const block = arenaAllocator(memory).alloc(Int32Array, 1).fill(42);
    const address = block.byteOffset;
    wasm.grow(1);
    console.log(address, new Int32Array(wasm.buffer, address)[0], block.length);
    try { memory.alloc(Uint8Array, 1); } catch (error) { console.log(error.code, error.message); }`);
  expect(stdout).toMatch(/^1024 42 0\nERR_OUT_OF_MEMORY .*WebAssembly.Memory grows/);
});

test("code that reads .buffer without the offset is right on the heap and wrong under test", () => {
  const firstByte = (memory) => new DataView(memory.alloc(Uint8Array, 4).fill(1).buffer).getUint8(0);
  expect(firstByte(heap())).toBe(1);
  expect(firstByte(testingAllocator())).not.toBe(1);
});

test("heap blocks own their buffer, and shared blocks are shared", () => {
  expect(heap().alloc(Buffer, 5, { zero: false }).buffer.byteLength).toBe(5);
  expect(sharedAllocator().realloc(sharedAllocator().alloc(Int32Array, 1), 2).buffer).toBeInstanceOf(
    SharedArrayBuffer,
  );
});

test("a fallback frees to the owner, and moves a block that its owner cannot grow", () => {
  const [primary, secondary] = [cappedAllocator(heap(), { maxBytes: 10 }), trackingAllocator(heap())];
  const memory = fallbackAllocator(primary, secondary);
  const held = () => [primary.stats().liveBytes, secondary.stats().liveBytes];
  const [small, large] = [memory.alloc(Uint8Array, 8).fill(3), memory.alloc(Uint8Array, 20)];
  expect(held()).toEqual([8, 20]);
  const grown = memory.realloc(small, 11);
  expect([held(), grown[7], grown[8]]).toEqual([[0, 31], 3, 0]);
  memory.free(large);
  memory.free(grown);
  expect(held()).toEqual([0, 0]);
});
