import { disposedError } from "../../common/errors.ts";
import { checkNamedOptions, checkOptions, type NameOption, sizeLimit } from "../../common/options.ts";
import { parseSize, type Size } from "../../common/size.ts";
import { labelOf } from "../../common/text.ts";
import { forEachDespiteFailures } from "../../internal/dispose.ts";
import { type Allocator, chargeSymbol, checkAllocator, type Ending } from "../allocator.ts";
import { ANY_TYPE_ALIGNMENT, alignUp, isWorthRetrying } from "../blocks/block.ts";
import { pin } from "../blocks/pin.ts";
import { watcherOf } from "../watcher.ts";
import { BumpAllocator } from "./bump.ts";

/** The options of `arenaAllocator`. */
export interface ArenaAllocatorOptions extends NameOption {
  /** The size of the first chunk. Later ones double, up to 1 MiB or this size. Default: 4 KiB. */
  chunkBytes?: Size | undefined;
}

/** How much of the memory of an arena, a slab or a fixed buffer is in use. */
export interface RetentionStats {
  /** Requested bytes that were given out and have not been reclaimed. */
  liveBytes: number;
  /** The other bytes that it holds. They are kept for reuse, or lost to rounding. */
  retainedBytes: number;
}

/** An allocator whose blocks all end together. */
export interface ArenaAllocator extends Allocator, Ending {
  /** Ends every block and charge. It keeps all chunks for reuse, or at most `retainBytes` of them. */
  reset(options?: { retainBytes?: Size | undefined }): void;
  /** Returns the bytes in use and the bytes retained. */
  stats(): RetentionStats;
}

const DEFAULT_CHUNK_BYTES = 4096;
const MAX_DOUBLED_CHUNK_BYTES = 1_048_576;

/** The arena allocator, as a class for the sources of scratch memory to extend. */
export class Arena extends BumpAllocator implements ArenaAllocator {
  readonly #parent: Allocator;
  readonly #label: string;
  readonly #firstChunkBytes: number;
  /** In order of use, so that a repeated workload finds each where it needs it. The rest are idle. */
  protected readonly chunks: Uint8Array[] = [];
  readonly #charges = new Set<{ dispose(): void }>();
  protected chunksInUse = 0;
  #capacityBytes = 0;

  constructor(parent: Allocator, options?: ArenaAllocatorOptions) {
    super();
    checkAllocator("arenaAllocator: parent", parent);
    this.#parent = parent;
    this.#label = labelOf("Arena", checkNamedOptions("arenaAllocator", options, ["chunkBytes"]));
    const { chunkBytes = DEFAULT_CHUNK_BYTES } = options ?? {};
    this.#firstChunkBytes = parseSize(chunkBytes, "arenaAllocator: chunkBytes");
    if (this.#firstChunkBytes === 0) throw new RangeError("arenaAllocator: chunkBytes must be more than 0");
  }

  stats(): RetentionStats {
    return { liveBytes: this.usedBytes, retainedBytes: this.#capacityBytes - this.usedBytes };
  }

  reset(options?: { retainBytes?: Size | undefined }): void {
    checkOptions("reset", options, ["retainBytes"]);
    const retainBytes = sizeLimit("reset: retainBytes", options?.retainBytes);
    this.watcher?.endAll?.(this.disposed);
    this.enter();
    this.usedBytes = 0;
    this.chunksInUse = 0;
    for (const held of this.#charges) held.dispose();
    if (this.#capacityBytes > retainBytes) this.#releaseIdle(retainBytes);
  }

  dispose(): void {
    this.disposed = true;
    this.reset({ retainBytes: 0 });
  }

  [Symbol.dispose](): void {
    this.dispose();
  }

  protected override onCharge(bytes: number): { dispose(): void } {
    if (this.disposed) throw disposedError(this.#label);
    const below = this.#parent[chargeSymbol]?.(bytes);
    const held = { dispose: (): unknown => this.#charges.delete(held) && below?.dispose() };
    this.#charges.add(held);
    return held;
  }

  protected makeRoom(bytes: number, alignment: number): void {
    if (this.disposed) throw disposedError(this.#label);
    const chunks = this.chunks;
    // A chunk that `free` has emptied is idle again, or freeing ever larger blocks would leave them all unused.
    if (this.region === chunks[this.chunksInUse - 1] && this.consumedBytes === 0) {
      this.chunksInUse--;
      this.enter();
    }
    let index = this.#findIdle(bytes, alignment);
    if (index < 0) {
      // None of them was of use. Keeping them would let a growing workload pile up chunks without end.
      this.#releaseIdle(0);
      index = chunks.push(this.#fromParent(bytes, alignment)) - 1;
    } else {
      this.watcher?.request(bytes);
    }
    const chunk = chunks[index] as Uint8Array;
    chunks[index] = chunks[this.chunksInUse] as Uint8Array;
    chunks[this.chunksInUse++] = chunk;
    this.enter(chunk);
  }

  /** A block that has a chunk to itself grows with it, so a cap below is charged only the difference. */
  protected growRegion(bytes: number, alignment: number): Uint8Array | undefined {
    if (this.#findIdle(bytes, alignment) >= 0) return undefined;
    this.#releaseIdle(0);
    const index = this.chunksInUse - 1;
    const chunk = this.chunks[index] as Uint8Array;
    // A block can also be here to shrink and be realigned, and the caller expects its old bytes intact.
    if (bytes <= chunk.length) return undefined;
    this.chunks[index] = this.#fromParent(bytes, alignment, chunk);
    return this.chunks[index];
  }

  #findIdle(bytes: number, alignment: number): number {
    for (let index = this.chunksInUse; index < this.chunks.length; index++) {
      const { byteOffset, length } = this.chunks[index] as Uint8Array;
      if (alignUp(byteOffset, alignment) + bytes <= byteOffset + length) return index;
    }
    return -1;
  }

  /** A new chunk, or `old` grown. */
  #fromParent(bytes: number, alignment: number, old?: Uint8Array): Uint8Array {
    const oldBytes = old?.length ?? 0;
    const take = (size: number, alignment: number): Uint8Array =>
      old
        ? this.#parent.realloc(old, size, { alignment, zero: false })
        : this.#parent.alloc(Uint8Array, size, { alignment, zero: false });
    const doubled = Math.min(this.#capacityBytes + this.#firstChunkBytes, MAX_DOUBLED_CHUNK_BYTES);
    // By half at least, or many small growths would each copy the whole block.
    const fullBytes = Math.max(doubled, this.#firstChunkBytes, Math.floor(oldBytes * 1.5));
    let chunk: Uint8Array | undefined;
    try {
      if (fullBytes > bytes) chunk = take(fullBytes, Math.max(alignment, ANY_TYPE_ALIGNMENT));
    } catch (error) {
      if (!isWorthRetrying(error)) throw error;
    }
    chunk ??= take(bytes, alignment);
    pin(chunk.buffer);
    this.watcher = watcherOf(chunk.buffer, this.watcher);
    this.#capacityBytes += chunk.length - oldBytes;
    return chunk;
  }

  #releaseIdle(retainBytes: number): void {
    const released: Uint8Array[] = [];
    let room = retainBytes;
    for (const chunk of this.chunks.splice(this.chunksInUse)) {
      if (chunk.length > room || chunk.length === 0) {
        released.push(chunk);
      } else {
        this.chunks.push(chunk);
        room -= chunk.length;
      }
    }
    // Counted afresh, since a chunk that was detached no longer knows its size.
    if (released.length > 0) this.#capacityBytes = this.chunks.reduce((sum, chunk) => sum + chunk.length, 0);
    // Newest first, which lets a parent that is itself an arena reclaim them.
    forEachDespiteFailures(released.reverse(), "freeing chunks", (chunk) => {
      try {
        this.watcher?.check?.(chunk, true);
      } finally {
        this.#parent.free(chunk);
      }
    });
  }
}

/**
 * Creates an allocator whose blocks all end together, on `reset()` or `dispose()`.
 *
 * It cuts blocks from large chunks of `parent`. Only the newest block can be reclaimed by `free`, or grown
 * in place by `realloc`. A wrapper around an arena is not told of a reset, so make a cap or a tracker its
 * parent.
 *
 * Freeing newest first reclaims up to 16 blocks. If `parent` refuses a chunk, the arena asks for only the bytes
 * that it needs.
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
