import { forEachDespiteFailures } from "../core/dispose.ts";
import { disposedError, isWorthRetrying } from "../core/errors.ts";
import { checkNamedOptions, checkOptions, type NameOption, sizeLimit } from "../core/options.ts";
import { parseSize, type Size } from "../core/size.ts";
import { labelOf } from "../core/text.ts";
import { type Allocator, type AllocOptions, checkAllocator, type Ending } from "./allocator.ts";
import { ANY_TYPE_ALIGNMENT, alignUp } from "./block.ts";
import { BumpAllocator } from "./bump.ts";
import { pin } from "./pin.ts";

/** The options of an arena allocator. */
export interface ArenaAllocatorOptions extends NameOption {
  /** The size of the first chunk. Later ones double, up to 1 MiB or this size. Default: 4 KiB. */
  chunkBytes?: Size;
}

/** What an arena or a slab holds of its parent's memory. */
export interface RetentionStats {
  /** Requested bytes that are handed out and not reclaimed. */
  liveBytes: number;
  /** What it holds beyond those: kept for reuse, or lost to rounding. */
  retainedBytes: number;
}

/** An allocator whose blocks all end together. */
export interface ArenaAllocator extends Allocator, Ending {
  /** Ends every block. Keeps chunks for reuse: all of them, or at most `retainBytes`. */
  reset(options?: { retainBytes?: Size }): void;
  /** Bytes in use beside bytes retained. */
  stats(): RetentionStats;
}

const DEFAULT_CHUNK_BYTES = 4 * 1024;
const MAX_DOUBLED_CHUNK_BYTES = 1024 * 1024;

function fits(chunk: Uint8Array, bytes: number, alignment: number): boolean {
  return alignUp(chunk.byteOffset, alignment) + bytes <= chunk.byteOffset + chunk.length;
}

/** The arena allocator, as a class for a task's scratch memory to extend. */
export class Arena extends BumpAllocator implements ArenaAllocator {
  readonly #parent: Allocator;
  readonly #label: string;
  readonly #firstChunkBytes: number;
  readonly #nowhere = new Uint8Array(0);
  /** In order of use, so that a repeated workload finds each where it needs it. The rest are idle. */
  readonly #chunks: Uint8Array[] = [];
  #chunksInUse = 0;
  #isInChunk = false;
  #capacityBytes = 0;

  constructor(parent: Allocator, options?: ArenaAllocatorOptions) {
    super();
    checkAllocator("arenaAllocator: parent", parent);
    this.#parent = parent;
    this.#label = labelOf("Arena", checkNamedOptions("arenaAllocator", options, ["chunkBytes"]));
    const chunkBytes = options?.chunkBytes === undefined ? DEFAULT_CHUNK_BYTES : options.chunkBytes;
    this.#firstChunkBytes = parseSize(chunkBytes, "arenaAllocator: chunkBytes");
    if (this.#firstChunkBytes === 0) throw new RangeError("arenaAllocator: chunkBytes must be more than 0");
  }

  stats(): RetentionStats {
    return { liveBytes: this.usedBytes, retainedBytes: this.#capacityBytes - this.usedBytes };
  }

  reset(options?: { retainBytes?: Size }): void {
    checkOptions("reset", options, ["retainBytes"]);
    const retainBytes = sizeLimit("reset: retainBytes", options?.retainBytes);
    this.enter(this.#nowhere);
    this.usedBytes = 0;
    this.#chunksInUse = 0;
    this.#isInChunk = false;
    if (this.#capacityBytes > retainBytes) this.#releaseIdle(retainBytes);
  }

  dispose(): void {
    this.disposed = true;
    this.reset({ retainBytes: 0 });
  }

  [Symbol.dispose](): void {
    this.dispose();
  }

  protected makeRoom(bytes: number, alignment: number): void {
    if (this.disposed) throw disposedError(this.#label);
    const chunks = this.#chunks;
    // A chunk that `free` has emptied is idle again, or freeing ever larger blocks would strand them all.
    if (this.#isInChunk && this.consumedBytes === 0) {
      this.#chunksInUse--;
      this.#isInChunk = false;
      this.enter(this.#nowhere);
    }
    let index = this.#findIdle(bytes, alignment);
    if (index < 0) {
      // None of them was of use. Keeping them would let a growing workload pile up chunks without end.
      this.#releaseIdle(0);
      const chunk = this.#fromParent(bytes, 0, alignment, (size, options) =>
        this.#parent.alloc(Uint8Array, size, options),
      );
      index = chunks.push(chunk) - 1;
    }
    const chunk = chunks[index] as Uint8Array;
    chunks[index] = chunks[this.#chunksInUse] as Uint8Array;
    chunks[this.#chunksInUse++] = chunk;
    this.#isInChunk = true;
    this.enter(chunk);
  }

  /** A block that has a chunk to itself grows with it, so a cap below is charged only the difference. */
  protected growRegion(bytes: number, alignment: number): Uint8Array | undefined {
    if (this.#findIdle(bytes, alignment) >= 0) return undefined;
    this.#releaseIdle(0);
    const index = this.#chunksInUse - 1;
    const chunk = this.#chunks[index] as Uint8Array;
    const oldBytes = chunk.length;
    // A block can also be here to shrink and be realigned, and the caller expects its old bytes intact.
    if (bytes <= oldBytes) return undefined;
    // By half at least, or many small growths would each copy the whole block.
    const grown = this.#fromParent(bytes, Math.floor(oldBytes * 1.5), alignment, (size, options) =>
      this.#parent.realloc(chunk, size, options),
    );
    this.#capacityBytes -= oldBytes;
    this.#chunks[index] = grown;
    return grown;
  }

  #findIdle(bytes: number, alignment: number): number {
    for (let index = this.#chunksInUse; index < this.#chunks.length; index++) {
      if (fits(this.#chunks[index] as Uint8Array, bytes, alignment)) return index;
    }
    return -1;
  }

  #fromParent(
    bytes: number,
    preferredBytes: number,
    alignment: number,
    take: (size: number, options: AllocOptions) => Uint8Array,
  ): Uint8Array {
    const doubled = Math.min(this.#capacityBytes + this.#firstChunkBytes, MAX_DOUBLED_CHUNK_BYTES);
    const fullBytes = Math.max(doubled, this.#firstChunkBytes, preferredBytes);
    let chunk: Uint8Array | undefined;
    try {
      if (fullBytes > bytes)
        chunk = take(fullBytes, { alignment: Math.max(alignment, ANY_TYPE_ALIGNMENT), zero: false });
    } catch (error) {
      if (!isWorthRetrying(error)) throw error;
    }
    chunk ??= take(bytes, { alignment, zero: false });
    pin(chunk.buffer);
    this.#capacityBytes += chunk.length;
    return chunk;
  }

  #releaseIdle(retainBytes: number): void {
    const released: Uint8Array[] = [];
    let room = retainBytes;
    for (const chunk of this.#chunks.splice(this.#chunksInUse)) {
      if (chunk.length > room || chunk.length === 0) {
        released.push(chunk);
      } else {
        this.#chunks.push(chunk);
        room -= chunk.length;
      }
    }
    // Counted afresh, since a chunk that was detached no longer knows its size.
    if (released.length > 0) this.#capacityBytes = this.#chunks.reduce((sum, { length }) => sum + length, 0);
    // Newest first, which lets a parent that is itself an arena reclaim them.
    forEachDespiteFailures(released.reverse(), "freeing an arena's chunks", (chunk) =>
      this.#parent.free(chunk),
    );
  }
}

/**
 * Bump allocation from growing chunks of `parent`; `reset()` or `dispose()` ends every block at once.
 * `free` reclaims, and `realloc` grows in place, only the last block. Wrappers around an arena do not
 * learn of a reset, so put a cap or a tracker under it.
 *
 * @example
 * using arena = arenaAllocator(heapAllocator());
 * for (const frame of frames) {
 *   decode(arena, frame);
 *   arena.reset();
 * }
 */
export function arenaAllocator(parent: Allocator, options?: ArenaAllocatorOptions): ArenaAllocator {
  return new Arena(parent, options);
}
