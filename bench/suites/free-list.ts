import { MemPool } from "@thi.ng/malloc";
import { freeListAllocator } from "allokit";
import type { Setup, Timed, Workload } from "../workload.ts";

const operations = 1024;
const UNZEROED = { zero: false };

/** How many blocks are live, how large each may be, and which is freed next. */
interface Load {
  readonly count: number;
  readonly maxBytes: number;
  readonly order: "at random" | "oldest first" | "at random among a thousand";
}

/** Frees one live block and allocates another, of 16 bytes or more. Every contender sees the same sequence. */
function churn<T>(
  { count, maxBytes, order }: Load,
  alloc: (bytes: number) => T,
  free: (block: T) => void,
): Timed {
  let state = 1;
  const below = (limit: number): number => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 2) % limit;
  };
  const next = (): T => alloc(16 + below(maxBytes - 15));
  const live = Array.from({ length: count }, next);
  // The thousand are spread over the whole memory, and the others only stay live.
  const stride = order === "at random among a thousand" ? count / 1000 : 1;
  let index = 0;
  return {
    run: () => {
      for (let step = 0; step < operations; step++) {
        index = order === "oldest first" ? (index + 1) % count : below(count / stride) * stride;
        free(live[index] as T);
        live[index] = next();
      }
    },
  };
}

/** About twice what is live on average. */
const capacityOf = ({ count, maxBytes }: Load): number => (count + 64) * maxBytes;

const freeList =
  (load: Load): Setup =>
  () => {
    const memory = freeListAllocator(new Uint8Array(capacityOf(load)));
    return churn(
      load,
      (bytes) => memory.alloc(Uint8Array, bytes, UNZEROED),
      (block) => memory.free(block),
    );
  };

function againstPeer(count: number): Workload {
  const load: Load = { count, maxBytes: 4096, order: "at random" };
  const pool = (): MemPool => new MemPool({ size: capacityOf(load) });
  return {
    title: `${count} live blocks of up to 4 KiB, freed in random order`,
    operations,
    contenders: {
      "free list": freeList(load),
      "@thi.ng/malloc": () => {
        const peer = pool();
        return churn(
          load,
          (bytes) => peer.mallocAs("u8", bytes) as Uint8Array,
          (block) => peer.free(block),
        );
      },
      "@thi.ng/malloc, bare addresses": () => {
        const peer = pool();
        return churn(
          load,
          (bytes) => peer.malloc(bytes),
          (address) => peer.free(address),
        );
      },
    },
    ratios: [
      ["free list", "@thi.ng/malloc", 1.5],
      ["free list", "@thi.ng/malloc, bare addresses"],
    ],
  };
}

/** What caches and the garbage collector charge for that many live views, with no allocator at all. */
const viewsAlone =
  (load: Load): Setup =>
  () => {
    const buffer = new ArrayBuffer(load.maxBytes);
    return churn(
      load,
      (bytes) => new Uint8Array(buffer, 0, bytes),
      (block) => block.fill(0, 0, 0),
    );
  };

function scaling(order: Load["order"]): Workload {
  const load = (count: number): Load => ({ count, maxBytes: 256, order });
  return {
    title: `more and more live blocks of up to 256 B, freed ${order}`,
    operations,
    contenders: {
      "1 thousand": freeList(load(1e3)),
      "30 thousand": freeList(load(3e4)),
      "1 million": freeList(load(1e6)),
      "1 thousand views alone": viewsAlone(load(1e3)),
      "1 million views alone": viewsAlone(load(1e6)),
    },
    ratios: [
      ["1 million", "1 thousand"],
      ["1 million views alone", "1 thousand views alone"],
    ],
  };
}

/** The free list beside the general allocator on npm, and its cost as blocks pile up. */
export const workloads: Workload[] = [
  againstPeer(64),
  againstPeer(1000),
  scaling("at random among a thousand"),
  scaling("oldest first"),
  scaling("at random"),
];
