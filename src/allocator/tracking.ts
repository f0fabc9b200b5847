import type { Leak } from "../common/errors.ts";
import { checkNamedOptions } from "../common/options.ts";
import { labelOf } from "../common/text.ts";
import type { LeakTracker, TrackingOptions } from "../common/tracking.ts";
import { LeakBook, type LeakEntry } from "../internal/leaks.ts";
import {
  type Allocator,
  type AllocOptions,
  type Block,
  type BlockType,
  checkAllocator,
  type Ending,
} from "./allocator.ts";
import type { Charge } from "./charge.ts";
import { CheckingAllocator } from "./checking-allocator.ts";
import { knownBlock } from "./watcher.ts";

/** The counts of a tracking allocator. Sizes are the bytes requested, without the parent's overhead. */
export interface TrackingAllocatorStats {
  /** Allocated and not yet freed. */
  liveBytes: number;
  /** The most that was live at once. */
  peakBytes: number;
  /** All that was ever allocated. A `realloc` adds its growth. */
  totalBytes: number;
  /** Blocks not yet freed, and charges not yet disposed. */
  liveBlocks: number;
  /** Each `alloc`, each charge and each growing `realloc`. */
  allocations: number;
  /** Each `free`, each end of a charge and each growing `realloc`. */
  frees: number;
}

/** An allocator that counts its blocks and reports leaks. Disposing it throws if any block is live. */
export interface TrackingAllocator extends Allocator, LeakTracker, Ending {
  /** The counts so far. */
  stats(): TrackingAllocatorStats;
}

/** The tracking allocator, as a class for the testing tools to extend. */
export class Tracker extends CheckingAllocator<LeakEntry> implements TrackingAllocator {
  readonly #parent: Allocator;
  readonly #book: LeakBook;
  #liveBytes = 0;
  #peakBytes = 0;
  #totalBytes = 0;
  #allocations = 0;

  constructor(where: string, parent: Allocator, options: TrackingOptions | undefined) {
    super(labelOf("Tracker", checkNamedOptions(where, options, ["stacks"])));
    checkAllocator(`${where}: parent`, parent);
    this.#parent = parent;
    this.#book = new LeakBook(where, "block", options);
  }

  stats(): TrackingAllocatorStats {
    return {
      liveBytes: this.#liveBytes,
      peakBytes: this.#peakBytes,
      totalBytes: this.#totalBytes,
      liveBlocks: this.#book.length,
      allocations: this.#allocations,
      frees: this.#allocations - this.#book.length,
    };
  }

  leaks(): Leak[] {
    return this.#book.leaks();
  }

  /** What was live when `peakBytes` was first reached. All bytes without a stack are one last item. */
  liveAtPeak(): Leak[] {
    const sampled = this.#book.sampledAtPeak();
    const bytes = sampled.reduce((rest, leak) => rest - (leak.bytes ?? 0), this.#peakBytes);
    return bytes > 0 ? [...sampled, { kind: "block", bytes }] : sampled;
  }

  assertNoLeaks(): void {
    this.#book.assertEmpty();
  }

  dispose(): void {
    if (this.disposed) return;
    this.disposed = true;
    this.assertNoLeaks();
  }

  [Symbol.dispose](): void {
    this.dispose();
  }

  protected override onCharge(bytes: number): Charge {
    const held = this.passCharge(this.#parent, bytes, () => this.#close(entry));
    const entry = this.#book.open(bytes, undefined);
    entry.isCharge = true;
    this.#grow(bytes);
    return held;
  }

  protected acquire(type: BlockType<Block>, length: number, bytes: number, options?: AllocOptions): Block {
    const block = this.#parent.alloc(type, length, options);
    const entry = this.#book.open(bytes, undefined);
    if (entry.site !== undefined) entry.known = knownBlock(block);
    this.liveBlocks.add(block, entry);
    this.#grow(bytes);
    return block;
  }

  protected resize(
    block: Block,
    entry: LeakEntry,
    length: number,
    bytes: number,
    options?: AllocOptions,
  ): Block {
    const resized = this.#parent.realloc(block, length, options);
    const growth = bytes - (entry.bytes as number);
    // The entry keeps its call site: a leak is best looked for where the block began.
    this.#book.resize(entry, bytes);
    if (entry.known !== undefined) entry.known = knownBlock(resized);
    if (growth > 0) this.#grow(growth);
    else this.#shrink(-growth);
    return this.replace(block, resized, entry);
  }

  protected release(block: Block, entry: LeakEntry): void {
    this.#close(entry);
    this.#parent.free(block);
  }

  /** Called after each allocation, resize, free, charge and end of a charge. */
  protected afterStep?(liveBytes: number): void;

  /** Makes what is live, plus `extraBytes` that are held elsewhere, the peak if it is a new one. */
  protected raisePeak(extraBytes: number): boolean {
    if (this.#liveBytes + extraBytes <= this.#peakBytes) return false;
    this.#peakBytes = this.#liveBytes + extraBytes;
    this.#book.markPeak();
    return true;
  }

  #close(entry: LeakEntry): void {
    this.#shrink(entry.bytes as number);
    this.#book.close(entry);
  }

  #shrink(bytes: number): void {
    this.#liveBytes -= bytes;
    this.afterStep?.(this.#liveBytes);
  }

  #grow(bytes: number): void {
    this.#allocations++;
    this.#totalBytes += bytes;
    this.#liveBytes += bytes;
    if (this.#liveBytes > this.#peakBytes) this.raisePeak(0);
    this.afterStep?.(this.#liveBytes);
  }
}

/**
 * Wraps an allocator to count its use, report leaks and detect invalid frees.
 *
 * @example
 * using memory = trackingAllocator(heapAllocator(), { stacks: true });
 * memory.alloc(Uint8Array, 64); // leaving the scope throws a LeakError that names this line
 */
export function trackingAllocator(parent: Allocator, options?: TrackingOptions): TrackingAllocator {
  return new Tracker("trackingAllocator", parent, options);
}
