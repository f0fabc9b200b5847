import {
  checkNamedOptions,
  checkPriority,
  checkSignal,
  countLimit,
  type NameOption,
  sizeLimit,
} from "../internal/options.ts";
import { parseSize, type Size } from "../internal/size.ts";
import { labelOf } from "../internal/text.ts";
import {
  type Allocator,
  type AllocOptions,
  type Block,
  type BlockType,
  checkAllocator,
  type Ending,
} from "./allocator.ts";
import type { Charge } from "./charge.ts";
import { CheckingAllocator } from "./parts/checking-allocator.ts";
import type { Quota } from "./parts/quota.ts";
import { type Holder, type ReservedQuota, ReservingQuota } from "./parts/reservations.ts";

/** The limits of a capped allocator. One that is left out does not apply. */
export interface CappedAllocatorOptions extends NameOption {
  /** The most requested bytes that are live at once. A `realloc` is charged the difference. */
  maxBytes?: Size;
  /** The largest single block. */
  maxBlockBytes?: Size;
  /** How often it may allocate, or grow a block, in its whole life. */
  maxAllocations?: number;
  /** How many calls of `reserve` may wait at once. Default: 1024. */
  maxQueued?: number;
}

/** How much of a cap is taken. */
export interface CappedAllocatorStats {
  /** Allocated and not yet freed. */
  liveBytes: number;
  /** The most that was live at once. */
  peakBytes: number;
  /** What `maxBytes` still admits, which leaves out what is reserved; `Infinity` without it. */
  remainingBytes: number;
}

/** An allocator that refuses past a budget. */
export interface CappedAllocator extends Allocator {
  /** How much of the cap is taken. */
  stats(): CappedAllocatorStats;
}

/** The options of `reserve`. */
export interface ReserveOptions extends NameOption {
  /** Ends the wait. It has no effect on a reservation that was already granted. */
  signal?: AbortSignal;
  /** A waiting call with a higher priority is served first. Equal ones keep their order. Default: 0. */
  priority?: number;
}

/** Who holds a cap's room, and who waits for it. */
export interface ReservationStats {
  /** Held by reservations and not yet allocated. With `liveBytes` and `remainingBytes` it makes `maxBytes`. */
  reservedBytes: number;
  /** Calls of `reserve` that wait. */
  waiting: number;
}

/**
 * Room that is held in a cap, as an allocator capped at that size. Disposal returns the unused part;
 * blocks that are still live stay valid, and stay charged until they are freed.
 */
export interface Reservation extends CappedAllocator, Ending {}

/** A capped allocator whose room can be waited for. */
export interface ReservingAllocator extends CappedAllocator {
  /**
   * Waits until the cap has `bytes` of room, and holds that room. The parent may still
   * refuse. Reserving while holding a reservation of the same cap can deadlock.
   *
   * @example using room = await memory.reserve("3 MiB", { signal, name: "upload" });
   * @throws {OutOfMemoryError} When `bytes` is more than `maxBytes`.
   * @throws {BudgetExceededError} When `maxQueued` calls wait already.
   */
  reserve(bytes: Size, options?: ReserveOptions): Promise<Reservation>;
  /** What is reserved, and how many wait. */
  reservations(): ReservationStats;
}

/** What `cappedAllocator` returns: a `ReservingAllocator` that can also say who holds its room. */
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

  protected acquire<T extends Block>(
    type: BlockType<T>,
    length: number,
    bytes: number,
    options?: AllocOptions,
  ): T {
    this.quota.admit(bytes, bytes);
    const block = this.parent.alloc(type, length, options);
    this.liveBlocks.add(block, bytes);
    this.quota.take(bytes);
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
  static describeHolders(cap: ReservingCap): string {
    return cap.quota.describeHolders();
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
    const { reservedBytes, waiting } = this.quota;
    return { reservedBytes, waiting };
  }

  holders(): Holder[] {
    return this.quota.holders();
  }
}

/** The sentence with which a cap's own refusals name its largest holders. It does not visit the others. */
export function describeHolders(cap: MemoryCap): string {
  return ReservingCap.describeHolders(cap as ReservingCap);
}

/**
 * Refuses past a budget, before `parent` is touched. Exactly the limit fits, and a refusal uses up
 * nothing. The `OutOfMemoryError` carries `budget`, `limit`, `used` and `requested`. To wait for room
 * instead, call `reserve`.
 *
 * @example const memory = cappedAllocator(heapAllocator(), { name: "request", maxBytes: "1 MiB" });
 */
export function cappedAllocator(parent: Allocator, options: CappedAllocatorOptions): MemoryCap {
  const known = ["maxBytes", "maxBlockBytes", "maxAllocations", "maxQueued"];
  const name = checkNamedOptions("cappedAllocator", options, known);
  checkAllocator("cappedAllocator: parent", parent);
  const { maxBytes, maxBlockBytes, maxAllocations, maxQueued = DEFAULT_MAX_QUEUED } = options ?? {};
  const limits = {
    label: labelOf("Budget", name),
    name,
    maxBytes: sizeLimit("cappedAllocator: maxBytes", maxBytes),
    maxBlockBytes: sizeLimit("cappedAllocator: maxBlockBytes", maxBlockBytes),
    maxAllocations: countLimit("cappedAllocator: maxAllocations", maxAllocations),
  };
  return new ReservingCap(
    parent,
    new ReservingQuota(limits, countLimit("cappedAllocator: maxQueued", maxQueued)),
  );
}
