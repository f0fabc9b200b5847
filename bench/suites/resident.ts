import { setTimeout as sleep } from "node:timers/promises";
import {
  type Allocator,
  cappedAllocator,
  freeListAllocator,
  heapAllocator,
  pageAllocator,
  sharedAllocator,
  workerPool,
} from "allokit";
import { FILLS, fillScratch } from "../fills.ts";
import type { Setup, Workload } from "../workload.ts";

type Name = keyof typeof FILLS;

const MIB = 1024 * 1024;

/** Starts measuring, and returns the way to read the time and the peak growth of the process over `maxBytes`. */
function measuring(maxBytes: number): () => { ms: number; "caps at the peak": number } {
  const [startBytes, startMs] = [process.memoryUsage.rss(), performance.now()];
  return () => ({
    ms: performance.now() - startMs,
    "caps at the peak": (process.resourceUsage().maxRSS * 1024 - startBytes) / maxBytes,
  });
}

/** It never yields, so that nothing but the allocator gives memory back. */
function underCap(
  title: string,
  maxBytes: number,
  work: (cap: Allocator) => void,
  target?: number,
): Workload {
  const on =
    (create: () => Allocator): Setup =>
    () => {
      const read = measuring(maxBytes);
      work(cappedAllocator(create(), { maxBytes }));
      return { figures: read() };
    };
  return {
    title,
    contenders: {
      pages: on(() => pageAllocator()),
      heap: on(heapAllocator),
      "shared pages": on(() => pageAllocator({ shared: true })),
      sharedAllocator: on(sharedAllocator),
      ...(work === churn && { "free list": on(() => freeListAllocator(new Uint8Array(2 * maxBytes))) }),
    },
    ratios: [
      ["pages", "heap", target],
      ["shared pages", "heap", target],
    ],
  };
}

function inTurn(names: Name[]): (cap: Allocator) => void {
  return (cap) => {
    for (const name of names) FILLS[name](cap);
  };
}

/** Blocks of 256 KiB to 8 MiB, of which random ones are freed to make room. */
function churn(cap: Allocator): void {
  const blocks: Uint8Array[] = [];
  let [state, liveBytes] = [1, 0];
  const random = (): number => {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
    return state / 2 ** 32;
  };
  for (let count = 0; count < 3000; count++) {
    const bytes = Math.floor(2 ** (18 + 5 * random()));
    for (liveBytes += bytes; liveBytes > 128 * MIB; ) {
      const [block] = blocks.splice(Math.floor(random() * blocks.length), 1) as [Uint8Array];
      liveBytes -= block.length;
      cap.free(block);
    }
    blocks.push(cap.alloc(Uint8Array, bytes).fill(1));
  }
}

function runs(names: Name[]): Setup {
  return async () => {
    const maxBytes = 64 * MIB;
    await using pool = workerPool({ threads: 1 });
    await pool.ready([fillScratch]);
    const [startBytes, read] = [process.memoryUsage.rss(), measuring(maxBytes)];
    for (const name of [...names, ...names]) await pool.run(fillScratch, name, { maxBytes });
    const figures = read();
    await sleep(2000);
    return { figures: { ...figures, "caps after 2 s": (process.memoryUsage.rss() - startBytes) / maxBytes } };
  };
}

/** How much a process grows by, as a multiple of the cap that its work fills. */
export const workloads: Workload[] = [
  underCap("a map fills a cap of 128 MiB", 128 * MIB, inTurn(["keys"]), 1),
  underCap(
    "two maps and a list in turn, twice",
    128 * MIB,
    inTurn(["keys", "list", "ids", "keys", "list", "ids"]),
    1,
  ),
  underCap("40 lists in turn fill a cap of 16 MiB", 16 * MIB, inTurn(Array(40).fill("list")), 1),
  underCap("short-lived blocks of mixed sizes, at a full cap of 128 MiB", 128 * MIB, churn),
  {
    title: "runs in turn on one thread fill a maxBytes of 64 MiB",
    contenders: {
      maps: runs(["keys", "keys", "keys"]),
      "blocks of 4 MiB": runs(["medium", "medium", "medium"]),
      "each another way": runs(["whole", "small", "keys", "medium", "list", "ids"]),
    },
  },
];
