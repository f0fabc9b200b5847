import { disposedError } from "../../common/errors.ts";
import { labelOf } from "../../common/text.ts";
import { forEachDespiteFailures } from "../../internal/dispose.ts";
import { type Allocator, type AllocOptions, type Block, type BlockType, Chargeable } from "../allocator.ts";
import { bytesRefused, requestBytes, typeOf } from "../blocks/block.ts";
import { type Charge, chargeThrough } from "../charge.ts";
import { RecentBlocks } from "./recent-blocks.ts";

/** What a task took from `context.allocator`. The figures are the same on every pool. */
export interface ScratchUsage {
  /** The most bytes that were handed out and not reclaimed. The same work fits this as `maxBytes`. */
  peakBytes: number;
  /** All bytes that were allocated. A `realloc` adds its growth. */
  totalBytes: number;
  /** Each `alloc`, each charge and each growing `realloc`. */
  allocations: number;
}

/** Where scratch memory comes from. It serves one `Scratch` at a time, and need not count anything. */
export interface ScratchSource extends Allocator {
  /** A block that has had this size takes no place among the others, so its room can come back at any time. */
  readonly largeBytes?: number;
  /** Says that every block newer than `block` has been freed, just before `block` is freed or resized. */
  rewindTo?(block: Block): void;
  /** Ends all blocks. */
  clear(): void;
}

/**
 * The scratch memory of one task or one request: counted, capped at `maxBytes`, and unusable once it has ended.
 *
 * It counts as an arena with one endless chunk would: `free` reclaims, and `realloc` resizes in place, only
 * the newest block, or any large one. So the counts depend on its user alone, and not on what its source served
 * before.
 */
export class Scratch extends Chargeable implements Allocator {
  readonly #source: ScratchSource;
  readonly #kind: string;
  readonly #name: string;
  readonly #maxBytes: number;
  readonly #largeBytes: number;
  #recent = new RecentBlocks();
  #large: Set<Block> | undefined = undefined;
  #charges: Set<Charge> | undefined = undefined;
  #usedBytes = 0;
  #peakBytes = 0;
  #totalBytes = 0;
  #allocations = 0;
  #isSealed = false;

  /** Its errors call it by `kind` and `name`, and have `name` as their `budget`. */
  constructor(source: ScratchSource, kind: string, name: string, maxBytes: number) {
    super();
    this.#source = source;
    this.#kind = kind;
    this.#name = name;
    this.#maxBytes = maxBytes;
    this.#largeBytes = source.largeBytes ?? Infinity;
  }

  alloc<T extends Block>(type: BlockType<T>, length: number, options?: AllocOptions): T {
    const bytes = requestBytes(type, length, options);
    this.#admit(bytes);
    const block = this.#source.alloc(type, length, options);
    if (bytes === 0) return block;
    this.#add(block, bytes >= this.#largeBytes);
    this.#count(bytes, bytes);
    return block;
  }

  realloc<T extends Block>(block: T, length: number, options?: AllocOptions): T {
    const bytes = requestBytes(typeOf(block), length, options);
    const growth = bytes - block.byteLength;
    const isNewest = block === this.#recent.newest;
    const isLarge = this.#large?.has(block) === true;
    // An older block cannot give bytes back, and needs all of its new size to grow.
    const change = isNewest || isLarge ? growth : growth > 0 ? bytes : 0;
    this.#admit(change);
    if (isNewest) this.#source.rewindTo?.(block);
    const resized = this.#source.realloc(block, length, options);
    if (isNewest) this.#recent.pop();
    if (isLarge) this.#large?.delete(block);
    if (isNewest || isLarge ? bytes > 0 : growth > 0)
      this.#add(resized, isLarge || bytes >= this.#largeBytes);
    if (growth > 0) this.#count(growth, change);
    else this.#usedBytes += change;
    return resized;
  }

  free(block: Block): void {
    // Once it is sealed, the source may be serving the next task.
    if (this.#isSealed) return;
    if (block !== undefined && block === this.#recent.newest) {
      this.#source.rewindTo?.(block);
      this.#usedBytes -= block.byteLength;
      this.#recent.pop();
    } else if (this.#large?.delete(block)) {
      this.#usedBytes -= block.byteLength;
    }
    this.#source.free(block);
  }

  protected override onCharge(bytes: number): Charge {
    this.#admit(bytes);
    const held = chargeThrough(this.#source, bytes, () => {
      this.#usedBytes -= bytes;
      this.#charges?.delete(held);
    });
    this.#charges ??= new Set();
    this.#charges.add(held);
    this.#count(bytes, bytes);
    return held;
  }

  /** The counts so far. They stay readable after the end. */
  usage(): ScratchUsage {
    return { peakBytes: this.#peakBytes, totalBytes: this.#totalBytes, allocations: this.#allocations };
  }

  /** Refuses all further requests. Its blocks and charges stay valid. */
  seal(): void {
    this.#isSealed = true;
  }

  /** Seals it, and ends its blocks and charges. */
  end(): void {
    this.seal();
    try {
      this.#source.clear();
    } finally {
      this.startOver();
    }
  }

  /** Forgets the blocks, which the source has ended, and ends the charges. */
  protected startOver(): void {
    // A task may keep its allocator, which must not keep the task's memory alive.
    this.#recent = new RecentBlocks();
    this.#large = undefined;
    if (this.#charges) forEachDespiteFailures(this.#charges, "ending charges", (held) => held.dispose());
    this.#usedBytes = 0;
  }

  #add(block: Block, isLarge: boolean): void {
    if (isLarge) this.#large = (this.#large ?? new Set()).add(block);
    else this.#recent.push(block);
  }

  #count(allocatedBytes: number, heldBytes: number): void {
    this.#allocations++;
    this.#totalBytes += allocatedBytes;
    this.#usedBytes += heldBytes;
    if (this.#usedBytes > this.#peakBytes) this.#peakBytes = this.#usedBytes;
  }

  #admit(requested: number): void {
    if (this.#isSealed || this.#usedBytes + requested > this.#maxBytes) throw this.#refusal(requested);
  }

  #refusal(requested: number): Error {
    const label = labelOf(this.#kind, this.#name);
    if (this.#isSealed) return disposedError(label);
    return bytesRefused(label, {
      budget: this.#name,
      limit: this.#maxBytes,
      used: this.#usedBytes,
      requested,
    });
  }
}
