import { execFileSync } from "node:child_process";
import { fileURLToPath } from "node:url";
import { deserialize } from "node:v8";
import { type Allocator, arenaAllocator, heapAllocator, slabAllocator } from "allokit";
import { PNG } from "pngjs";
import { decodePng } from "../../examples/png/decode.ts";
import type { Sample } from "../png-samples.ts";
import type { Measured, Setup, Workload } from "../workload.ts";

const WARMUP_MS = 250;
const MEASURE_MS = 400;

/** Images of `side` to twice that many pixels square. */
export function samplesOf(side: number): Sample[] {
  const program = fileURLToPath(new URL("../png-samples.js", import.meta.url));
  return deserialize(execFileSync(process.execPath, [program, String(side)], { maxBuffer: 64e6 }));
}

/** `decode` uses each image and gives it up, as a request would. It returns the last pixel's red. */
function measure(side: number, decode: (file: Buffer) => number | undefined): Measured {
  const samples = samplesOf(side);
  let peakBytes = 0;
  const msPerImage = (forMs: number): number => {
    const startMs = performance.now();
    let count = 0;
    for (; performance.now() - startMs < forMs; count += samples.length) {
      for (const { file, lastRed } of samples) {
        if (decode(file) !== lastRed) throw new Error("An image was decoded wrongly");
      }
      peakBytes = Math.max(peakBytes, process.memoryUsage.rss());
    }
    return (performance.now() - startMs) / count;
  };
  msPerImage(WARMUP_MS);
  const micros = 1000 * msPerImage(MEASURE_MS);
  return { figures: { "µs/image": micros, "MiB peak resident": peakBytes / 1024 / 1024 } };
}

function on(side: number, create: () => Allocator & { reset?(): void }): Setup {
  return () => {
    const allocator = create();
    return measure(side, (file) => {
      const { pixels } = decodePng(allocator, file);
      const red = pixels.at(-4);
      allocator.free(pixels);
      allocator.reset?.();
      return red;
    });
  };
}

function decoding(what: string, side: number): Workload {
  return {
    title: `decoding ${what}, ${side} to ${side * 2} pixels square`,
    contenders: {
      heap: on(side, heapAllocator),
      arena: on(side, () => arenaAllocator(heapAllocator())),
      slab: on(side, () => slabAllocator(heapAllocator())),
      pngjs: () => measure(side, (file) => PNG.sync.read(file).data.at(-4)),
    },
    ratios: [
      ["arena", "heap"],
      ["slab", "heap"],
      ["arena", "pngjs"],
    ],
  };
}

/** One PNG decoder on three allocators, and pngjs, which inflates in native code. */
export const workloads: Workload[] = [
  decoding("icons", 16),
  decoding("tiles", 128),
  decoding("pictures", 512),
];
