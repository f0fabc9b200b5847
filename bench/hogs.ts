import { gunzipSync } from "node:zlib";
import { defineTask } from "allokit";

// Node has it, and its types belong to the browser's library.
declare const WebAssembly: {
  Memory: new (size: { initial: number }) => { buffer: ArrayBuffer; grow(pages: number): number };
};

const MIB = 1024 * 1024;

/** Each takes about 1 GiB, as fast as it can. */
const HOGS = {
  buffers: () => Array.from({ length: 1024 }, () => Buffer.alloc(MIB, 1)),
  strings: () => Array.from({ length: 10_000 }, () => Buffer.alloc(100_000, "a").toString("latin1")),
  objects() {
    for (const kept = []; kept.length < 2e7; ) kept.push({ index: kept.length });
  },
  WebAssembly() {
    const memory = new WebAssembly.Memory({ initial: 0 });
    for (let at = 0; at < 1024 * MIB; at += MIB) {
      memory.grow(16);
      new Uint8Array(memory.buffer).fill(1, at);
    }
  },
  zlib: (bomb: Buffer) => gunzipSync(bomb),
  "one buffer": () => Buffer.alloc(1024 * MIB, 1),
  "shared memory": () =>
    Array.from({ length: 1024 }, () => new Uint8Array(new SharedArrayBuffer(MIB)).fill(1)),
};

/** A way to take memory. */
export type Hog = keyof typeof HOGS;

/** Takes memory in that way. */
export const hog = defineTask(import.meta.url, "hog", ({ way, bomb }: { way: Hog; bomb: Buffer }) => {
  HOGS[way](bomb);
});

/** Each makes about 1 MiB of garbage. */
const GARBAGE = {
  buffers: () => Buffer.alloc(MIB, 1),
  strings: () => Buffer.alloc(MIB, "a").toString("latin1"),
  arrays: () => new Array(MIB / 8).fill(0.5),
  objects: () => Array.from({ length: 30_000 }, (_, index) => ({ index })),
  "shared memory": () => new Uint8Array(new SharedArrayBuffer(MIB)).fill(1),
  "date formats": () => Array.from({ length: 30 }, () => new Intl.DateTimeFormat("en").format(0)),
  "16 MiB buffers": (step: number) => step % 16 === 0 && Buffer.alloc(16 * MIB, 1),
};

/** A kind of garbage. */
export type Garbage = keyof typeof GARBAGE;

/** Makes and drops `mib` of that kind, and returns the resident memory of its process from before. */
export const litter = defineTask(
  import.meta.url,
  "litter",
  ({ kind, mib }: { kind: Garbage; mib: number }) => {
    const rssBytes = process.memoryUsage.rss();
    for (let step = 0; step < mib; step++) GARBAGE[kind](step);
    return rssBytes;
  },
);
