import { GCProfiler, type GCProfilerResult, getHeapStatistics } from "node:v8";
import type { Allocator } from "../allocator/allocator.ts";
import { sleep } from "../platform/clock.ts";
import { collectGarbage } from "../platform/inspector/collect-garbage.ts";
import { ResizedMemory } from "../testing/retention/resized-memory.ts";
import { type Operation, repeat } from "./timing.ts";

const HEAP_ROUNDS = 5;
const MAX_BUFFER_SAMPLES = 15;
const MAX_SWEEP_WAITS = 50;
/** `Buffer`'s pool rounds every size up to a multiple of this. */
const PROBE_BYTES = 8;
const FILLER_BYTES = 256;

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

/** Uses up the pool of small `Buffer`s. A call that met its end would be charged for the part that it skips. */
function startBufferPool(): void {
  const { buffer } = Buffer.allocUnsafe(FILLER_BYTES);
  while (Buffer.allocUnsafe(FILLER_BYTES).buffer === buffer);
}

/** Bytes outside the heap, by three counts. They overlap, and each misses something that another has. */
type Reading = readonly [arrayBuffers: number, external: number, resized: number];

function minus(a: Reading, b: Reading): Reading {
  return [a[0] - b[0], a[1] - b[1], a[2] - b[2]];
}

/**
 * Counts the bytes outside the heap, as of buffers and large strings, that are taken anywhere but in an
 * allocator that it watches.
 */
export class BufferMeter {
  readonly #resized = new ResizedMemory();
  /** Without a pool, as on Bun, a probe would itself count as a buffer. */
  readonly #hasPool = Buffer.allocUnsafe(PROBE_BYTES).buffer.byteLength > PROBE_BYTES;
  #excluded: Reading = [0, 0, 0];
  #probedBytes = 0;

  /** The same allocator, whose own buffers do not count. */
  exclude(parent: Allocator): Allocator {
    const excluded = <T>(allocate: () => T): T => {
      const before = this.#read();
      const block = allocate();
      this.#excluded = minus(this.#excluded, minus(before, this.#read()));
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
      startBufferPool();
      if (collectsFirst) collectGarbage();
      const { bytes, sawCollection } = await this.#sample(operation);
      if (sawCollection && !collectsFirst) collectsFirst = true;
      else if (bytes >= 0) samples.push(bytes);
    }
    return median(samples);
  }

  /** Ends the watch on buffers that grow in place. */
  stop(): void {
    this.#resized.stop();
  }

  /** Node counts the pool of small `Buffer`s as a whole. Where the next one lies shows how much is unused. */
  #unusedPoolBytes(): number {
    const probe = Buffer.allocUnsafe(PROBE_BYTES);
    this.#probedBytes += PROBE_BYTES;
    return probe.buffer.byteLength - probe.byteOffset - PROBE_BYTES;
  }

  #read(): Reading {
    const ignoredBytes = this.#hasPool ? this.#unusedPoolBytes() + this.#probedBytes : 0;
    const { arrayBuffers, external } = process.memoryUsage();
    return minus(
      [arrayBuffers - ignoredBytes, external - ignoredBytes, this.#resized.grownBytes],
      this.#excluded,
    );
  }

  async #sample(operation: Operation): Promise<{ bytes: number; sawCollection: boolean }> {
    // Dead buffers are freed on another thread, for a while after a collection.
    let before = this.#read();
    for (let waits = MAX_SWEEP_WAITS; waits > 0; waits--) {
      const earlier = before;
      await sleep(1);
      before = this.#read();
      if (minus(before, earlier).every((change) => change === 0)) break;
    }
    let bytes = 0;
    const collections = await collectionsDuring(async () => {
      await repeat(operation, 1);
      const changes = minus(this.#read(), before);
      // If no count rose, one that fell marks the sample as spoiled.
      bytes = Math.max(...changes) || Math.min(...changes);
    });
    return { bytes, sawCollection: collections.length > 0 };
  }
}
