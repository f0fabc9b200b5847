import { GCProfiler, type GCProfilerResult, getHeapStatistics } from "node:v8";
import type { Allocator } from "../allocator/allocator.ts";
import { sleep } from "../platform/clock.ts";
import { collectGarbage } from "../platform/inspector/collect-garbage.ts";
import { type Operation, repeat } from "./timing.ts";

const HEAP_ROUNDS = 5;
const MAX_BUFFER_SAMPLES = 15;
const MAX_SWEEP_WAITS = 50;

function median(values: readonly number[]): number {
  return values.toSorted((a, b) => a - b)[values.length >> 1] ?? 0;
}

/** Compiling code often makes a round read too high. Rarely, the collector's threads make one read too low. */
function secondLeast(values: readonly number[]): number {
  return values.toSorted((a, b) => a - b)[1] ?? 0;
}

async function collectionsDuring(step: () => Promise<void>): Promise<GCProfilerResult["statistics"]> {
  const profiler = new GCProfiler();
  profiler.start();
  await step().catch((error: unknown) => {
    profiler.stop();
    throw error;
  });
  return profiler.stop().statistics;
}

/** The heap's growth over `count` calls, plus what was collected meanwhile. */
async function heapAllocated(operation: Operation, count: number): Promise<number> {
  let bytes = 0;
  const collections = await collectionsDuring(async () => {
    bytes -= getHeapStatistics().used_heap_size;
    await repeat(operation, count);
    bytes += getHeapStatistics().used_heap_size;
  });
  for (const { beforeGC, afterGC } of collections) {
    bytes += beforeGC.heapStatistics.usedHeapSize - afterGC.heapStatistics.usedHeapSize;
  }
  return bytes;
}

/** Garbage-collected heap that one call allocates, less what calling an empty function does. */
export async function heapBytesPerCall(operation: Operation, count: number): Promise<number> {
  const empty: Operation = {
    isAsync: operation.isAsync,
    call: operation.isAsync ? async () => {} : () => {},
  };
  const rounds: number[] = [];
  const overheads: number[] = [];
  for (let round = 0; round < HEAP_ROUNDS; round++) {
    rounds.push(await heapAllocated(operation, count));
    overheads.push(await heapAllocated(empty, count));
  }
  return Math.max(0, (secondLeast(rounds) - secondLeast(overheads)) / count);
}

/** Counts the `ArrayBuffer` bytes that are made anywhere but in an allocator that it watches. */
export class BufferMeter {
  #excludedBytes = 0;

  /** The same allocator, whose own buffers do not count. */
  exclude(parent: Allocator): Allocator {
    const excluded = <T>(allocate: () => T): T => {
      const before = process.memoryUsage().arrayBuffers;
      const block = allocate();
      this.#excludedBytes += process.memoryUsage().arrayBuffers - before;
      return block;
    };
    return {
      alloc: (type, length, options) => excluded(() => parent.alloc(type, length, options)),
      realloc: (block, length, options) => excluded(() => parent.realloc(block, length, options)),
      free: (block) => parent.free(block),
    };
  }

  /**
   * The median over single calls. Node reports only what is held, so a collection that frees earlier
   * calls' buffers spoils a sample. Large buffers bring one on in every call, so from the first that is
   * seen, each call starts with no garbage to free.
   */
  async bytesPerCall(operation: Operation, count: number): Promise<number> {
    const wanted = Math.min(count, MAX_BUFFER_SAMPLES);
    const samples: number[] = [];
    let collectsFirst = false;
    for (let tries = wanted * 2; tries > 0 && samples.length < wanted; tries--) {
      if (collectsFirst) collectGarbage();
      const { bytes, sawCollection } = await this.#sample(operation);
      if (sawCollection && !collectsFirst) collectsFirst = true;
      else if (bytes >= 0) samples.push(bytes);
    }
    return median(samples);
  }

  async #sample(operation: Operation): Promise<{ bytes: number; sawCollection: boolean }> {
    const read = (): number => process.memoryUsage().arrayBuffers - this.#excludedBytes;
    // Dead buffers are freed on another thread, for a while after a collection.
    let before = read();
    for (let waits = MAX_SWEEP_WAITS; waits > 0; waits--) {
      const earlier = before;
      await sleep(1);
      before = read();
      if (before === earlier) break;
    }
    let bytes = 0;
    const collections = await collectionsDuring(async () => {
      await repeat(operation, 1);
      bytes = read() - before;
    });
    return { bytes, sawCollection: collections.length > 0 };
  }
}
