import {
  type Allocator,
  type AllocOptions,
  type Block,
  type BlockType,
  Chargeable,
} from "../allocator/allocator.ts";
import { Arena } from "../allocator/arena.ts";
import { type Charge, chargeThrough } from "../allocator/charge.ts";
import { heapAllocator } from "../allocator/heap.ts";
import { bytesRefused, requestBytes, typeOf } from "../allocator/parts/block.ts";
import { disposedError } from "../internal/errors.ts";
import { labelOf } from "../internal/text.ts";

/** What a thread keeps between tasks, so that one large task does not swell it for good. */
const AFTER_EACH_TASK = { retainBytes: 4 * 1024 * 1024 };

/** The arena that the tasks of one thread use in turn. */
export class ScratchArena extends Arena {
  constructor() {
    super(heapAllocator());
  }

  /** Requested bytes that are handed out and not reclaimed. */
  get liveBytes(): number {
    return this.usedBytes;
  }

  /** By how much resizing `block` to `bytes` would raise `liveBytes`. */
  growthOf(block: Block, bytes: number): number {
    if (this.isLast(block)) return bytes - block.byteLength;
    return bytes > block.byteLength ? bytes : 0;
  }
}

/** One task's use of the arena: capped by its `maxBytes`, and dead once the task is over. */
export class Scratch extends Chargeable implements Allocator {
  readonly #arena: ScratchArena;
  readonly #taskName: string;
  readonly #maxBytes: number;
  #chargedBytes = 0;
  #ended = false;

  constructor(arena: ScratchArena, taskName: string, maxBytes: number) {
    super();
    this.#arena = arena;
    this.#taskName = taskName;
    this.#maxBytes = maxBytes;
  }

  alloc<T extends Block>(type: BlockType<T>, length: number, options?: AllocOptions): T {
    this.#admit(requestBytes(type, length, options));
    return this.#arena.alloc(type, length, options);
  }

  realloc<T extends Block>(block: T, length: number, options?: AllocOptions): T {
    this.#admit(this.#arena.growthOf(block, requestBytes(typeOf(block), length, options)));
    return this.#arena.realloc(block, length, options);
  }

  free(block: Block): void {
    this.#arena.free(block);
  }

  protected override onCharge(bytes: number): Charge {
    this.#admit(bytes);
    this.#chargedBytes += bytes;
    return chargeThrough(this.#arena, bytes, () => {
      this.#chargedBytes -= bytes;
    });
  }

  /** Refuses all further requests, and leaves the arena as it is. */
  seal(): void {
    this.#ended = true;
  }

  /** Empties the arena for the next task. */
  end(): void {
    this.seal();
    this.#arena.reset(AFTER_EACH_TASK);
  }

  #admit(requested: number): void {
    const used = this.#arena.liveBytes + this.#chargedBytes;
    const limit = this.#maxBytes;
    if (!this.#ended && used + requested <= limit) return;
    const label = labelOf("The scratch memory of task", this.#taskName);
    throw this.#ended
      ? disposedError(label)
      : bytesRefused(label, { budget: this.#taskName, limit, used, requested });
  }
}
