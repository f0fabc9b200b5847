import { gzipSync } from "node:zlib";
import { type ManagedPool, OutOfMemoryError, processPool, type RunOptions, workerPool } from "allokit";
import { type Garbage, type Hog, hog, litter } from "../hogs.ts";
import { median } from "../summary.ts";
import type { Setup, Workload } from "../workload.ts";

const MIB = 1024 * 1024;
const LIMIT_BYTES = 64 * MIB;
const CEILING_BYTES = 200 * MIB;
const ROOMS_MIB = [25, 50, 75, 100, 150, 200, 300];

/** What a hog held in each of three runs when it was stopped. The first is its program's first run. */
async function heldBy(way: Hog, create: () => ManagedPool, options?: RunOptions): Promise<number[]> {
  const bomb = Buffer.concat(new Array(64).fill(gzipSync(Buffer.alloc(LIMIT_BYTES / 4))));
  await using pool = create();
  const held: number[] = [];
  while (held.length < 3) {
    const run = pool.run(hog, { way, bomb }, options);
    held.push(
      await run.then(
        () => Infinity,
        ({ used = Number.NaN }: OutOfMemoryError) => used,
      ),
    );
  }
  return held;
}

const pastLimit =
  (create: () => ManagedPool) =>
  (way: Hog): Setup =>
  async () => {
    const ratios = (await heldBy(way, create, { maxMemoryBytes: LIMIT_BYTES })).map(
      (held) => held / LIMIT_BYTES,
    );
    return { figures: { "× the limit": median(ratios), "× at worst": Math.max(...ratios) } };
  };

const pastCeiling =
  (way: Hog): Setup =>
  async () => {
    const held = await heldBy(way, () => processPool({ maxResidentBytes: CEILING_BYTES }));
    const excess = held.map((bytes) => (bytes - CEILING_BYTES) / MIB);
    return { figures: { "MiB over": median(excess), "MiB at worst": Math.max(...excess) } };
  };

/** The least of `ROOMS_MIB` in which a task that holds almost nothing can make 1,000 MiB of garbage. */
const roomFor =
  (kind: Garbage): Setup =>
  async () => {
    await using bare = processPool();
    const loadedBytes = await bare.run(litter, { kind, mib: 0 });
    for (const roomMib of ROOMS_MIB) {
      await using pool = processPool({ maxResidentBytes: loadedBytes + roomMib * MIB });
      try {
        await pool.run(litter, { kind, mib: 1000 });
        return { figures: { "MiB of room": roomMib, "MiB when loaded": loadedBytes / MIB } };
      } catch (error) {
        if (!(error instanceof OutOfMemoryError)) throw error;
      }
    }
    return { figures: { "MiB of room": Infinity, "MiB when loaded": loadedBytes / MIB } };
  };

function workload<T extends string>(
  title: string,
  names: readonly T[],
  setupOf: (name: T) => Setup,
): Workload {
  return { title, contenders: Object.fromEntries(names.map((name) => [name, setupOf(name)])) };
}

const GRADUAL: Hog[] = ["buffers", "strings", "objects", "WebAssembly", "zlib"];
const ALL: Hog[] = [...GRADUAL, "one buffer", "shared memory"];
const GARBAGE: Garbage[] = [
  "buffers",
  "16 MiB buffers",
  "strings",
  "arrays",
  "objects",
  "shared memory",
  "date formats",
];

/** How far tasks get under a `maxMemoryBytes` of 64 MiB or a `maxResidentBytes` of 200 MiB, and the room for garbage. */
export const workloads: Workload[] = [
  workload("a limit on a thread", GRADUAL, pastLimit(workerPool)),
  workload("a limit in a process", ALL, pastLimit(processPool)),
  workload("past a ceiling", ALL, pastCeiling),
  workload("room for garbage", GARBAGE, roomFor),
];
