import { createRequire } from "node:module";
import { MemPool } from "@thi.ng/malloc";
import {
  type Allocator,
  type AllocOptions,
  arenaAllocator,
  type Block,
  type BlockType,
  cappedAllocator,
  formatBytes,
  freeListAllocator,
  heapAllocator,
  slabAllocator,
  trackingAllocator,
} from "allokit";
import type { Setup, Timed, Workload } from "../workload.ts";

const LIVE_BLOCKS = 64;
/** Several rounds in a call, so that reading the clock is no part of the figure. */
const ROUNDS = 16;
const operations = LIVE_BLOCKS * ROUNDS;
const UNZEROED = { zero: false };

/** Rounds of 64 live blocks, each touched, then freed one by one or all at once. */
function rounds<T extends Block>(
  alloc: (index: number) => T,
  end: { free?(block: T): void; reset?(): void } = {},
): Timed {
  const live = new Array<T>(LIVE_BLOCKS);
  const { free, reset } = end;
  return {
    run: () => {
      for (let round = 0; round < ROUNDS; round++) {
        for (let index = 0; index < LIVE_BLOCKS; index++) {
          const block = alloc(index);
          block[0] = 1;
          live[index] = block;
        }
        if (free) for (const block of live) free(block);
        reset?.();
      }
    },
  };
}

function arena(bytes: number, options?: AllocOptions): Setup {
  return () => {
    const memory = arenaAllocator(heapAllocator());
    return rounds(() => memory.alloc(Uint8Array, bytes, options), { reset: () => memory.reset() });
  };
}

function freeing(create: () => Allocator, bytes: number, options?: AllocOptions): Setup {
  return () => {
    const memory = create();
    return rounds(() => memory.alloc(Uint8Array, bytes, options), { free: (block) => memory.free(block) });
  };
}

const plain =
  (bytes: number): Setup =>
  () =>
    rounds(() => new Uint8Array(bytes));
const slab = (): Allocator => slabAllocator(heapAllocator());
const stack = (): Allocator => trackingAllocator(cappedAllocator(slab(), { maxBytes: "1 GiB" }));

/** The least that any allocator does: make a view of memory that is there, and perhaps zero it. */
function floor(bytes: number, zeroed: boolean): Setup {
  return () => {
    const buffer = new ArrayBuffer(LIVE_BLOCKS * bytes);
    return rounds((index) => {
      const view = new Uint8Array(buffer, index * bytes, bytes);
      return zeroed ? view.fill(0) : view;
    });
  };
}

function zeroedArena(bytes: number, target: number, floorTarget?: number): Workload {
  return {
    title: `zeroed, ${formatBytes(bytes)}`,
    operations,
    contenders: {
      arena: arena(bytes),
      slab: freeing(slab, bytes),
      "new Uint8Array": plain(bytes),
      "a view and fill(0) alone": floor(bytes, true),
    },
    ratios: [
      ["arena", "new Uint8Array", target],
      ["slab", "new Uint8Array"],
      ["arena", "a view and fill(0) alone", floorTarget],
    ],
  };
}

/** A request that takes `count` blocks of `bytes`: from an arena that is made and disposed for it, or not. */
function requests(count: number, bytes: number): Workload {
  const live = new Array<Uint8Array>(count);
  const serve = (alloc: () => Uint8Array): void => {
    for (let index = 0; index < count; index++) live[index] = alloc().fill(1, 0, 1);
  };
  const fresh =
    (create: () => Allocator): Setup =>
    () => {
      const parent = create();
      return {
        run: () => {
          const memory = arenaAllocator(parent);
          serve(() => memory.alloc(Uint8Array, bytes));
          memory.dispose();
        },
      };
    };
  return {
    title: `a fresh arena for each request of ${count} × ${formatBytes(bytes)}`,
    contenders: {
      "over the heap": fresh(heapAllocator),
      "over a slab": fresh(slab),
      "new Uint8Array": () => ({ run: () => serve(() => new Uint8Array(bytes)) }),
    },
    ratios: [
      ["over the heap", "new Uint8Array"],
      ["over a slab", "new Uint8Array"],
    ],
  };
}

const MIXED_TYPES = [Uint8Array, Int32Array, Float64Array, Uint16Array, Float32Array] as const;

/** Five types and lengths from 4 to 1,000, in a pattern that does not repeat from round to round. */
function mixed(
  alloc: (type: (typeof MIXED_TYPES)[number], length: number) => Block,
  end?: Parameters<typeof rounds>[1],
): Timed {
  let count = 0;
  return rounds(() => {
    count = (count + 1) % 4985;
    return alloc(MIXED_TYPES[count % 5] ?? Uint8Array, 4 + ((count * 389) % 997));
  }, end);
}

/** Frees the oldest of `count` live blocks and allocates another, so every block is visited in turn. */
function churn(count: number): Setup {
  return () => {
    const memory = stack();
    const live = Array.from({ length: count }, () => memory.alloc(Uint8Array, 64));
    let oldest = 0;
    return {
      run: () => {
        for (let step = 0; step < operations; step++, oldest = (oldest + 1) % count) {
          memory.free(live[oldest] as Uint8Array);
          live[oldest] = memory.alloc(Uint8Array, 64);
        }
      },
    };
  };
}

/** The allocators beside plain allocation and the pools on npm. */
export const workloads: Workload[] = [
  zeroedArena(32, 0.8),
  zeroedArena(256, 10, 0.8),
  zeroedArena(4096, 10),
  zeroedArena(65_536, 5),
  requests(64, 256),
  requests(1, 2 ** 20),
  {
    title: "not zeroed, 256 B",
    operations,
    contenders: {
      arena: arena(256, UNZEROED),
      "arena, as Buffer": () => {
        const memory = arenaAllocator(heapAllocator());
        // Reading the global runs a getter, which the peer is spared too.
        const type = Buffer;
        return rounds(() => memory.alloc(type, 256, UNZEROED), { reset: () => memory.reset() });
      },
      "arena, as the global Buffer": () => {
        const memory = arenaAllocator(heapAllocator());
        return rounds(() => memory.alloc(Buffer, 256, UNZEROED), { reset: () => memory.reset() });
      },
      "free list": freeing(() => freeListAllocator(new Uint8Array(1 << 20)), 256, UNZEROED),
      "Buffer.allocUnsafe": () => {
        const { allocUnsafe } = Buffer;
        return rounds(() => allocUnsafe(256));
      },
      "@thi.ng/malloc, free": () => {
        const pool = new MemPool({ size: 1 << 20 });
        return rounds(() => pool.mallocAs("u8", 256) as Uint8Array, { free: (block) => pool.free(block) });
      },
      "@thi.ng/malloc, freeAll": () => {
        const pool = new MemPool({ size: 1 << 20 });
        return rounds(() => pool.mallocAs("u8", 256) as Uint8Array, { reset: () => pool.freeAll() });
      },
      "a view alone": floor(256, false),
      "a Buffer view alone": () => {
        // The class with which Node makes its own, and the fastest way to make one.
        const BufferView = Reflect.get(Buffer, Symbol.species) as Uint8ArrayConstructor;
        const buffer = new ArrayBuffer(LIVE_BLOCKS * 256);
        return rounds((index) => new BufferView(buffer, index * 256, 256));
      },
    },
    ratios: [
      ["arena", "Buffer.allocUnsafe", 1.2],
      ["arena", "@thi.ng/malloc, free", 2.5],
      ["arena", "@thi.ng/malloc, freeAll", 2.5],
      ["free list", "@thi.ng/malloc, free", 1.5],
      ["arena, as Buffer", "Buffer.allocUnsafe", 1.2],
      ["arena, as the global Buffer", "Buffer.allocUnsafe"],
      ["a Buffer view alone", "Buffer.allocUnsafe"],
    ],
  },
  {
    title: "not zeroed, 4 KiB",
    operations,
    contenders: {
      slab: freeing(slab, 4096, UNZEROED),
      "typedarray-pool": () => {
        const pool = createRequire(import.meta.url)("typedarray-pool");
        return rounds<Uint8Array>(() => pool.mallocUint8(4096), { free: (block) => pool.freeUint8(block) });
      },
    },
    ratios: [["slab", "typedarray-pool", 1.5]],
  },
  {
    title: "wrappers, zeroed, 4 KiB",
    operations,
    contenders: {
      "tracking over capped over slab": freeing(stack, 4096),
      "tracking over heap": freeing(() => trackingAllocator(heapAllocator()), 4096),
      "new Uint8Array": plain(4096),
    },
    ratios: [
      ["tracking over capped over slab", "new Uint8Array", 4],
      ["tracking over heap", "new Uint8Array"],
    ],
  },
  {
    title: "mixed sizes and types, zeroed",
    operations,
    contenders: {
      arena: () => {
        const memory = arenaAllocator(heapAllocator());
        return mixed((type: BlockType<Block>, length) => memory.alloc(type, length), {
          reset: () => memory.reset(),
        });
      },
      slab: () => {
        const memory = slab();
        return mixed((type: BlockType<Block>, length) => memory.alloc(type, length), {
          free: (block) => memory.free(block),
        });
      },
      "new TypedArray": () => mixed((type, length) => new type(length)),
    },
    ratios: [
      ["arena", "new TypedArray"],
      ["slab", "new TypedArray"],
    ],
  },
  {
    title: "live blocks, tracking over capped over slab, 64 B",
    operations,
    contenders: { "10 thousand": churn(1e4), "100 thousand": churn(1e5), "1 million": churn(1e6) },
    ratios: [["1 million", "10 thousand"]],
  },
];
