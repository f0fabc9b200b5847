import {
  checkNamedOptions,
  checkPriority,
  checkShare,
  checkSignal,
  countLimit,
  type NameOption,
  sizeLimit,
} from "../../common/options.ts";
import { parseSize, type Size } from "../../common/size.ts";
import { labelOf, show } from "../../common/text.ts";
import {
  type Allocator,
  type AllocOptions,
  type Block,
  type BlockType,
  checkAllocator,
  type Ending,
} from "../allocator.ts";
import type { Charge } from "../charge.ts";
import { CheckingAllocator } from "../checking-allocator.ts";
import type { Quota, QuotaLimits } from "./quota.ts";
import { BranchQuota, type Holder, type ReservedQuota, ReservingQuota } from "./reservations.ts";

/** The options of `cappedAllocator`. A limit that is left out does not apply. */
export interface CappedAllocatorOptions extends NameOption {
  /** The most requested bytes that may be live at once. A `realloc` counts only the difference. */
  maxBytes?: Size | undefined;
  /** The largest single block. */
  maxBlockBytes?: Size | undefined;
  /** How many times it may allocate or grow a block, in the cap's whole life. */
  maxAllocations?: number | undefined;
  /** How many calls of `reserve` may wait at once. Default: 1024. */
  maxQueued?: number | undefined;
  /**
   * Makes it a branch of its parent, which must be a `cappedAllocator`. Its reservations then hold room there too. When
   * those of several branches wait, the next turn goes to the one that holds least for its share.
   *
   * A turn comes when there is any room, and lasts until the call fits or is aborted. While no other branch waits,
   * a higher priority in the same branch still goes ahead. A plain `alloc` never waits for a turn.
   *
   * The parent's `stats()`, `reservations()` and `holders()` include its branches, and it knows a branch only while
   * that holds or waits. A branch's `remainingBytes` is what its own limit leaves.
   */
  share?: number | undefined;
}

/** How much of a cap is in use. */
export interface CappedAllocatorStats {
  /** Allocated and not yet freed. */
  liveBytes: number;
  /** The most that was live at once. */
  peakBytes: number;
  /** How many more bytes can be allocated, not counting reserved room. `Infinity` without `maxBytes`. */
  remainingBytes: number;
}

/** The part of a `MemoryCap` that a `Reservation` has too. For a cap, use `MemoryCap`. */
export interface CappedAllocator extends Allocator {
  /** Returns how much of the cap is in use. */
  stats(): CappedAllocatorStats;
}

/** The options of a cap's `reserve`. */
export interface ReserveOptions extends NameOption {
  /** Ends the wait. It has no effect on a reservation that was already granted. */
  signal?: AbortSignal | undefined;
  /** A waiting call with a higher priority is served first. Equal ones keep their order. Default: 0. */
  priority?: number | undefined;
}

/** How much of a cap is reserved, and how many calls wait for room. */
export interface ReservationStats {
  /** Reserved and not allocated yet. It adds up to `maxBytes` with `liveBytes` and `remainingBytes`. */
  reservedBytes: number;
  /** How many calls of `reserve` are waiting, on it and on its branches. */
  waiting: number;
}

/**
 * Room that is held in a cap, in the form of an allocator that is capped at that size.
 *
 * Disposal returns the unused room. Live blocks stay valid, and count against the cap until they are freed.
 */
export interface Reservation extends CappedAllocator, Ending {}

/** A `MemoryCap` without `holders()`. It exists for compatibility: use `MemoryCap`. */
export interface ReservingAllocator extends CappedAllocator {
  /**
   * Waits until the cap has `bytes` of room, and holds that room. Calls are served by priority, and then in
   * order. Unless the cap has a `share`, its parent may still refuse. If you reserve while you hold a reservation
   * of the same cap, you can deadlock.
   *
   * A steady flow of urgent calls can delay the others for ever, but cannot pass `maxQueued`. An aborted call holds
   * no room.
   *
   * @example using room = await memory.reserve("3 MiB", { signal, name: "upload" });
   * @throws {OutOfMemoryError} When `bytes` is more than `maxBytes`.
   * @throws {BudgetExceededError} When `maxQueued` calls wait already.
   */
  reserve(bytes: Size, options?: ReserveOptions): Promise<Reservation>;
  /** Returns how much is reserved, and how many calls wait. */
  reservations(): ReservationStats;
}

/**
 * An allocator that refuses requests beyond its limits, and lets you wait for room. `cappedAllocator` returns one.
 */
export interface MemoryCap extends ReservingAllocator {
  /** Lists the open reservations, largest first. Those of one size are listed oldest first. */
  holders(): Holder[];
}

const DEFAULT_MAX_QUEUED = 1024;

class Cap<Q extends Quota> extends CheckingAllocator<number> implements CappedAllocator {
  protected readonly parent: Allocator;
  protected readonly quota: Q;

  constructor(parent: Allocator, quota: Q) {
    super(quota.limits.label);
    this.parent = parent;
    this.quota = quota;
  }

  stats(): CappedAllocatorStats {
    const { liveBytes, peakBytes, remainingBytes } = this.quota;
    return { liveBytes, peakBytes, remainingBytes };
  }

  protected override onCharge(bytes: number): Charge {
    // A disposed reservation has no room, but that is not what is wrong.
    if (!this.disposed) this.quota.admit(bytes, bytes);
    const held = this.passCharge(this.parent, bytes, () => this.quota.giveBack(bytes));
    this.quota.take(bytes);
    return held;
  }

  protected acquire(type: BlockType<Block>, length: number, bytes: number, options?: AllocOptions): Block {
    this.quota.admit(bytes, bytes);
    const block = this.parent.alloc(type, length, options);
    this.liveBlocks.add(block, bytes);
    this.quota.take(bytes);
    return block;
  }

  protected resize(
    block: Block,
    oldBytes: number,
    length: number,
    bytes: number,
    options?: AllocOptions,
  ): Block {
    const growth = bytes - oldBytes;
    if (growth > 0) this.quota.admit(bytes, growth);
    const resized = this.parent.realloc(block, length, options);
    if (growth > 0) this.quota.take(growth);
    else this.quota.giveBack(oldBytes - bytes);
    return this.replace(block, resized, bytes);
  }

  protected release(block: Block, bytes: number): void {
    this.quota.giveBack(bytes);
    this.parent.free(block);
  }
}

class ReservedCap extends Cap<ReservedQuota> implements Reservation {
  dispose(): void {
    this.disposed = true;
    this.quota.close();
  }

  [Symbol.dispose](): void {
    this.dispose();
  }
}

class ReservingCap extends Cap<ReservingQuota> implements MemoryCap {
  static quotaOf(memory: unknown): ReservingQuota | undefined {
    return memory instanceof ReservingCap ? memory.quota : undefined;
  }

  /** A branch counts in its parent's quota, and takes its blocks from what lies under that. */
  static branchOf(parent: Allocator, limits: QuotaLimits, maxQueued: number, share: number): ReservingCap {
    if (parent instanceof ReservingCap)
      return new ReservingCap(
        parent.parent,
        new BranchQuota(limits, maxQueued, { parent: parent.quota, share }),
      );
    throw new TypeError(
      `cappedAllocator: with a share, the parent must be a cappedAllocator itself, with any other wrapper under it, got ${show(parent)}`,
    );
  }

  async reserve(bytes: Size, options?: ReserveOptions): Promise<Reservation> {
    const name = checkNamedOptions("reserve", options, ["signal", "priority"]);
    checkSignal("reserve: signal", options?.signal);
    const priority = checkPriority("reserve: priority", options?.priority);
    const reserved = await this.quota.reserve(
      parseSize(bytes, "reserve: bytes"),
      name,
      options?.signal,
      priority,
    );
    return new ReservedCap(this.parent, reserved);
  }

  reservations(): ReservationStats {
    return { reservedBytes: this.quota.reservedBytes, waiting: this.quota.queue.waiting };
  }

  holders(): Holder[] {
    return this.quota.holders();
  }
}

/** The quota of a cap of this copy of the library. A user's own has none. */
export function quotaOf(memory: ReservingAllocator): ReservingQuota | undefined {
  return ReservingCap.quotaOf(memory);
}

/**
 * Wraps an allocator so that it refuses requests beyond its limits.
 *
 * A request for exactly the limit succeeds. A refused one does not reach `parent`, and uses up nothing. Its
 * `OutOfMemoryError` has `budget`, `limit`, `used` and `requested`. To wait for room instead, call
 * `reserve`.
 *
 * @example const memory = cappedAllocator(heapAllocator(), { name: "request", maxBytes: "1 MiB" });
 */
export function cappedAllocator(parent: Allocator, options: CappedAllocatorOptions): MemoryCap {
  const known = ["maxBytes", "maxBlockBytes", "maxAllocations", "maxQueued", "share"];
  const name = checkNamedOptions("cappedAllocator", options, known);
  checkAllocator("cappedAllocator: parent", parent);
  const { maxBytes, maxBlockBytes, maxAllocations, share, maxQueued = DEFAULT_MAX_QUEUED } = options ?? {};
  const limits = {
    label: labelOf("Budget", name),
    name,
    maxBytes: sizeLimit("cappedAllocator: maxBytes", maxBytes),
    maxBlockBytes: sizeLimit("cappedAllocator: maxBlockBytes", maxBlockBytes),
    maxAllocations: countLimit("cappedAllocator: maxAllocations", maxAllocations),
  };
  const queued = countLimit("cappedAllocator: maxQueued", maxQueued);
  if (share === undefined) return new ReservingCap(parent, new ReservingQuota(limits, queued, undefined));
  return ReservingCap.branchOf(parent, limits, queued, checkShare("cappedAllocator: share", share));
}
