import { gzipSync } from "node:zlib";
import { type ManagedPool, type OutOfMemoryError, processPool, workerPool } from "allokit";
import { type Hog, hog } from "../hogs.ts";
import { median } from "../summary.ts";
import type { Setup, Workload } from "../workload.ts";

const LIMIT_BYTES = 64 * 1024 * 1024;

function stopped(create: () => ManagedPool, way: Hog): Setup {
  return async () => {
    const bomb = Buffer.concat(new Array(64).fill(gzipSync(Buffer.alloc(LIMIT_BYTES / 4))));
    await using pool = create();
    const ratios: number[] = [];
    while (ratios.length < 3) {
      const held = await pool.run(hog, { way, bomb }, { maxMemoryBytes: LIMIT_BYTES }).then(
        () => Infinity,
        ({ used = Number.NaN }: OutOfMemoryError) => used,
      );
      ratios.push(held / LIMIT_BYTES);
    }
    return { figures: { "× the limit": median(ratios), "× at worst": Math.max(...ratios) } };
  };
}

function workload(title: string, create: () => ManagedPool, ways: readonly Hog[]): Workload {
  return { title, contenders: Object.fromEntries(ways.map((way) => [way, stopped(create, way)])) };
}

const GRADUAL: Hog[] = ["buffers", "strings", "objects", "WebAssembly", "zlib"];

/** What a task holds when it is stopped, under a `maxMemoryBytes` of 64 MiB. */
export const workloads: Workload[] = [
  workload("on a thread", workerPool, GRADUAL),
  workload("in a process", processPool, [...GRADUAL, "one buffer", "shared memory"]),
];
