import { GCProfiler } from "node:v8";
import { arenaAllocator, heapAllocator, slabAllocator } from "allokit";
import type { Measured, Workload } from "../workload.ts";

const FRAMES_PER_BATCH = 200;
const BATCHES = 3000;

/** Frames of 16 B to 8 KiB, mostly small, each after its length as four bytes. */
function encodeBatch(): Buffer {
  const frames = Array.from({ length: FRAMES_PER_BATCH }, (_, index) => {
    const length = Math.round(16 * 512 ** (((index * 73) % FRAMES_PER_BATCH) / FRAMES_PER_BATCH));
    const frame = Buffer.alloc(4 + length, index);
    frame.writeUInt32BE(length);
    return frame;
  });
  return Buffer.concat(frames);
}

/** Copies each frame of a batch into a block of its own; all are live until the batch ends. */
function decode(alloc: (length: number) => Buffer, end: (frames: Buffer[]) => void): Measured {
  const wire = encodeBatch();
  const batchMs = (): number => {
    const startMs = performance.now();
    const frames: Buffer[] = [];
    for (let at = 0; at < wire.length; ) {
      const frame = alloc(wire.readUInt32BE(at));
      at += 4 + wire.copy(frame, 0, at + 4, at + 4 + frame.length);
      frames.push(frame);
    }
    if (frames.at(-1)?.at(-1) !== FRAMES_PER_BATCH - 1) throw new Error("A batch was decoded wrongly");
    end(frames);
    return performance.now() - startMs;
  };
  for (let batch = 0; batch < BATCHES / 5; batch++) batchMs();
  const profiler = new GCProfiler();
  profiler.start();
  const timesMs = Float64Array.from({ length: BATCHES }, batchMs).sort();
  const gcMicros = profiler.stop().statistics.reduce((sum, { cost }) => sum + cost, 0);
  return {
    figures: {
      "µs/batch": (1000 * timesMs.reduce((sum, ms) => sum + ms)) / BATCHES,
      "µs p99": 1000 * (timesMs[Math.floor(BATCHES * 0.99)] as number),
      "ms in GC": gcMicros / 1000,
    },
  };
}

/** A decoder of length-prefixed frames: allocation as one part of real work. */
export const workloads: Workload[] = [
  {
    title: `decoding ${BATCHES} batches of ${FRAMES_PER_BATCH} frames`,
    contenders: {
      arena: () => {
        const memory = arenaAllocator(heapAllocator());
        return decode(
          (length) => memory.alloc(Buffer, length),
          () => memory.reset(),
        );
      },
      slab: () => {
        const memory = slabAllocator(heapAllocator());
        return decode(
          (length) => memory.alloc(Buffer, length),
          (frames) => {
            for (const frame of frames) memory.free(frame);
          },
        );
      },
      "Buffer.alloc": () =>
        decode(
          (length) => Buffer.alloc(length),
          () => {},
        ),
      "Buffer.allocUnsafe": () =>
        decode(
          (length) => Buffer.allocUnsafe(length),
          () => {},
        ),
    },
    ratios: [
      ["arena", "Buffer.alloc"],
      ["slab", "Buffer.alloc"],
      ["arena", "Buffer.allocUnsafe"],
    ],
  },
];
