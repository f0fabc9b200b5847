import {
  type Allocator,
  type AllocOptions,
  type Block,
  type BlockType,
  Chargeable,
} from "../allocator/allocator.ts";
import { Arena } from "../allocator/arena/arena.ts";
import { REMEMBERED_BLOCKS } from "../allocator/arena/bump.ts";
import { alignmentOf, bytesRefused, copyOf, requestBytes, typeOf } from "../allocator/blocks/block.ts";
import { type Charge, chargeThrough } from "../allocator/charge.ts";
import { HeapAllocator } from "../allocator/heap.ts";
import { disposedError } from "../common/errors.ts";
import { labelOf } from "../common/text.ts";

/** What a task took from `context.allocator`. The figures are the same on every pool. */
export interface ScratchUsage {
  /** The most bytes that were handed out and not reclaimed. The same work fits this as `maxBytes`. */
  peakBytes: number;
  /** All bytes that were allocated. A `realloc` adds its growth. */
  totalBytes: number;
  /** Each `alloc`, each charge and each growing `realloc`. */
  allocations: number;
}

/** Where the tasks of one thread get their scratch memory, one task at a time. */
export interface ScratchSource extends Allocator {
  /** Says that every block newer than `block` has been freed, just before it is freed or resized. */
  rewindTo?(block: Block): void;
  /** Ends all blocks and charges of the task. */
  endTask(): void;
}

/** The default source: an arena on the heap. */
export class ScratchArena extends Arena implements ScratchSource {
  /** What it keeps between tasks, so that one large task does not swell the thread for good. */
  retainBytes: number = 4 * 1024 * 1024;

  constructor() {
    super(new HeapAllocator());
  }

  override realloc<T extends Block>(block: T, length: number, options?: AllocOptions): T {
    // An older block that shrinks is not counted again, so it must not move to where a rewind ends it.
    const movesToShrink =
      length <= block.length && block.byteOffset % alignmentOf(typeOf(block), options) !== 0;
    if (movesToShrink && !this.isLast(block)) return copyOf(new HeapAllocator(), block, length, options);
    return super.realloc(block, length, options);
  }

  rewindTo(block: Block): void {
    if (this.isLast(block)) return;
    // On the heap, each chunk has a buffer of its own.
    let index = this.chunksInUse - 1;
    while (index >= 0 && this.chunks[index]?.buffer !== block.buffer) index--;
    if (index < 0) return;
    this.chunksInUse = index + 1;
    this.enterBehind(this.chunks[index] as Uint8Array, block);
  }

  endTask(): void {
    this.reset({ retainBytes: this.retainBytes });
  }
}

/**
 * One task's scratch memory: counted, capped by its `maxBytes`, and dead once the task is over.
 *
 * It counts as an arena with one endless chunk would: `free` reclaims, and `realloc` resizes in place, only
 * the newest block. So the counts depend on the task alone, and not on what earlier tasks left behind.
 */
export class TaskScratch extends Chargeable implements Allocator {
  readonly #source: ScratchSource;
  readonly #taskName: string;
  readonly #maxBytes: number;
  /** A ring of the newest blocks that are not reclaimed. */
  readonly #recent: (Block | undefined)[] = new Array(REMEMBERED_BLOCKS);
  #top = 0;
  #usedBytes = 0;
  #peakBytes = 0;
  #totalBytes = 0;
  #allocations = 0;
  #ended = false;

  constructor(source: ScratchSource, taskName: string, maxBytes: number) {
    super();
    this.#source = source;
    this.#taskName = taskName;
    this.#maxBytes = maxBytes;
  }

  alloc<T extends Block>(type: BlockType<T>, length: number, options?: AllocOptions): T {
    const bytes = requestBytes(type, length, options);
    this.#admit(bytes);
    const block = this.#source.alloc(type, length, options);
    if (bytes === 0) return block;
    this.#push(block);
    this.#count(bytes, bytes);
    return block;
  }

  realloc<T extends Block>(block: T, length: number, options?: AllocOptions): T {
    const bytes = requestBytes(typeOf(block), length, options);
    const growth = bytes - block.byteLength;
    const isNewest = block === this.#recent[this.#top];
    // An older block cannot give bytes back, and needs all of its new size to grow.
    const change = isNewest ? growth : growth > 0 ? bytes : 0;
    this.#admit(change);
    if (isNewest) this.#source.rewindTo?.(block);
    const resized = this.#source.realloc(block, length, options);
    if (isNewest) this.#pop();
    if (isNewest ? bytes > 0 : growth > 0) this.#push(resized);
    if (growth > 0) this.#count(growth, change);
    else this.#usedBytes += change;
    return resized;
  }

  free(block: Block): void {
    // The source may be serving the next task by now.
    if (this.#ended) return;
    if (block !== undefined && block === this.#recent[this.#top]) {
      this.#source.rewindTo?.(block);
      this.#usedBytes -= block.byteLength;
      this.#pop();
    }
    this.#source.free(block);
  }

  protected override onCharge(bytes: number): Charge {
    this.#admit(bytes);
    const held = chargeThrough(this.#source, bytes, () => {
      this.#usedBytes -= bytes;
    });
    this.#count(bytes, bytes);
    return held;
  }

  /** The counts so far. They stay readable after the task. */
  usage(): ScratchUsage {
    return { peakBytes: this.#peakBytes, totalBytes: this.#totalBytes, allocations: this.#allocations };
  }

  /** Refuses all further requests, and leaves the source as it is. */
  seal(): void {
    this.#ended = true;
  }

  /** Empties the source for the next task. */
  end(): void {
    this.seal();
    this.#recent.fill(undefined);
    this.#source.endTask();
  }

  #push(block: Block): void {
    this.#top = (this.#top + 1) & (REMEMBERED_BLOCKS - 1);
    this.#recent[this.#top] = block;
  }

  #pop(): void {
    this.#recent[this.#top] = undefined;
    this.#top = (this.#top - 1) & (REMEMBERED_BLOCKS - 1);
  }

  #count(allocatedBytes: number, heldBytes: number): void {
    this.#allocations++;
    this.#totalBytes += allocatedBytes;
    this.#usedBytes += heldBytes;
    if (this.#usedBytes > this.#peakBytes) this.#peakBytes = this.#usedBytes;
  }

  #admit(requested: number): void {
    if (this.#ended || this.#usedBytes + requested > this.#maxBytes) throw this.#refusal(requested);
  }

  #refusal(requested: number): Error {
    const label = labelOf("The scratch memory of task", this.#taskName);
    if (this.#ended) return disposedError(label);
    return bytesRefused(label, {
      budget: this.#taskName,
      limit: this.#maxBytes,
      used: this.#usedBytes,
      requested,
    });
  }
}
