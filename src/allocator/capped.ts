import { OutOfMemoryError } from "../core/errors.ts";
import { checkNamedOptions, countLimit, type NameOption, sizeLimit } from "../core/options.ts";
import { formatBytes, type Size } from "../core/size.ts";
import { labelOf, plural } from "../core/text.ts";
import {
  type Allocator,
  type AllocOptions,
  type Block,
  type BlockType,
  checkAllocator,
} from "./allocator.ts";
import { bytesRefused } from "./block.ts";
import { Bookkeeper } from "./bookkeeper.ts";

/** The limits of a capped allocator. One that is left out does not apply. */
export interface CappedAllocatorOptions extends NameOption {
  /** The most requested bytes that are live at once. A `realloc` is charged the difference. */
  maxBytes?: Size;
  /** The largest single block. */
  maxBlockBytes?: Size;
  /** How often it may allocate, or grow a block, in its whole life. */
  maxAllocations?: number;
}

/** How much of a cap is taken. */
export interface CappedAllocatorStats {
  /** Allocated and not yet freed. */
  liveBytes: number;
  /** The most that was live at once. */
  peakBytes: number;
  /** What `maxBytes` still admits; `Infinity` without it. */
  remainingBytes: number;
}

/** An allocator that refuses past a budget. */
export interface CappedAllocator extends Allocator {
  /** How much of the cap is taken. */
  stats(): CappedAllocatorStats;
}

class Cap extends Bookkeeper<number> implements CappedAllocator {
  readonly #parent: Allocator;
  readonly #name: string | undefined;
  readonly #maxBytes: number;
  readonly #maxBlockBytes: number;
  readonly #maxAllocations: number;
  #liveBytes = 0;
  #peakBytes = 0;
  #allocations = 0;

  constructor(parent: Allocator, options: CappedAllocatorOptions | undefined) {
    const name = checkNamedOptions("cappedAllocator", options, [
      "maxBytes",
      "maxBlockBytes",
      "maxAllocations",
    ]);
    super(labelOf("Budget", name));
    checkAllocator("cappedAllocator: parent", parent);
    this.#parent = parent;
    this.#name = name;
    this.#maxBytes = sizeLimit("cappedAllocator: maxBytes", options?.maxBytes);
    this.#maxBlockBytes = sizeLimit("cappedAllocator: maxBlockBytes", options?.maxBlockBytes);
    this.#maxAllocations = countLimit("cappedAllocator: maxAllocations", options?.maxAllocations);
  }

  stats(): CappedAllocatorStats {
    const liveBytes = this.#liveBytes;
    return { liveBytes, peakBytes: this.#peakBytes, remainingBytes: this.#maxBytes - liveBytes };
  }

  protected acquire<T extends Block>(
    type: BlockType<T>,
    length: number,
    bytes: number,
    options?: AllocOptions,
  ): T {
    this.#admit(bytes, bytes);
    const block = this.#parent.alloc(type, length, options);
    this.ledger.add(block, bytes);
    this.#charge(bytes);
    return block;
  }

  protected resize<T extends Block>(
    block: T,
    oldBytes: number,
    length: number,
    bytes: number,
    options?: AllocOptions,
  ): T {
    const growth = bytes - oldBytes;
    if (growth > 0) this.#admit(bytes, growth);
    const resized = this.#parent.realloc(block, length, options);
    if (growth > 0) this.#charge(growth);
    else this.#liveBytes += growth;
    return this.replace(block, resized, bytes);
  }

  protected release(block: Block, bytes: number): void {
    this.#liveBytes -= bytes;
    this.#parent.free(block);
  }

  #admit(blockBytes: number, growth: number): void {
    const fits = this.#liveBytes + growth <= this.#maxBytes && blockBytes <= this.#maxBlockBytes;
    if (!fits || this.#allocations >= this.#maxAllocations) throw this.#refusal(blockBytes, growth);
  }

  #charge(growth: number): void {
    this.#allocations++;
    this.#liveBytes += growth;
    if (this.#liveBytes > this.#peakBytes) this.#peakBytes = this.#liveBytes;
  }

  #refusal(blockBytes: number, growth: number): OutOfMemoryError {
    const budget = this.#name;
    const refused = `${this.label} refused ${formatBytes(blockBytes)}`;
    if (blockBytes > this.#maxBlockBytes) {
      const limit = this.#maxBlockBytes;
      const message = `${refused}: maxBlockBytes allows ${plural(limit, "byte")} in one block`;
      return new OutOfMemoryError(message, { budget, limit, used: 0, requested: blockBytes });
    }
    if (this.#allocations >= this.#maxAllocations) {
      const limit = this.#maxAllocations;
      const message = `${refused}: its limit of ${plural(limit, "allocation")} is used up`;
      return new OutOfMemoryError(message, { budget, limit, used: this.#allocations, requested: 1 });
    }
    return bytesRefused(this.label, {
      budget,
      limit: this.#maxBytes,
      used: this.#liveBytes,
      requested: growth,
    });
  }
}

/**
 * Refuses past a budget, before `parent` is touched. Exactly the limit fits, and a refusal uses up
 * nothing. The `OutOfMemoryError` carries `budget`, `limit`, `used` and `requested`.
 *
 * @example const memory = cappedAllocator(heapAllocator(), { name: "request", maxBytes: "1 MiB" });
 */
export function cappedAllocator(parent: Allocator, options: CappedAllocatorOptions): CappedAllocator {
  return new Cap(parent, options);
}
