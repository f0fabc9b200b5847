import { BudgetExceededError, OutOfMemoryError } from "../../common/errors.ts";
import { formatBytes } from "../../common/size.ts";
import { labelOf, plural, show } from "../../common/text.ts";
import { capName } from "../../internal/calls/wait-hook.ts";
import { type Waiter, WaitQueue } from "../../internal/calls/wait-queue.ts";
import { type Prioritized, PriorityList } from "../../internal/priority-list.ts";
import { nowMs } from "../../platform/clock.ts";
import { Quota, type QuotaLimits } from "./quota.ts";

interface WaitingReserve extends Waiter<WaitingReserve> {
  readonly bytes: number;
  readonly grant: () => void;
}

/** An open reservation, as a cap's `holders()` lists it. */
export interface Holder {
  /** The `name` that was given to `reserve`. */
  name: string | undefined;
  /** The size that was reserved, whether or not it has been allocated yet. */
  bytes: number;
  /** Milliseconds since it was granted. */
  ageMs: number;
}

const NAMED_RESERVATIONS = 3;

/** The quota of one reservation. What it allocates moves from its owner's reserved bytes to its live ones. */
export class ReservedQuota extends Quota implements Prioritized<ReservedQuota> {
  previous: ReservedQuota | undefined = undefined;
  next: ReservedQuota | undefined = undefined;
  /** Its size, so that the owner lists the largest first. */
  readonly priority: number;
  readonly grantedAtMs: number = nowMs();
  readonly #owner: ReservingQuota;
  #isOpen = true;

  constructor(owner: ReservingQuota, maxBytes: number, name: string | undefined) {
    const label = labelOf("Reservation", name);
    super({ label, name, maxBytes, maxBlockBytes: Infinity, maxAllocations: Infinity });
    this.priority = maxBytes;
    this.#owner = owner;
  }

  override get remainingBytes(): number {
    return this.#isOpen ? this.limits.maxBytes - this.liveBytes : 0;
  }

  override admit(blockBytes: number, growth: number): void {
    super.admit(blockBytes, growth);
    // The room is held already, but the owner's other limits still apply.
    this.#owner.admit(blockBytes, 0);
  }

  override take(bytes: number): void {
    super.take(bytes);
    this.#owner.reservedBytes -= bytes;
    this.#owner.take(bytes);
  }

  override giveBack(bytes: number): void {
    super.giveBack(bytes);
    if (this.#isOpen) this.#owner.reservedBytes += bytes;
    this.#owner.giveBack(bytes);
  }

  /** Returns the unused room. Live bytes follow as they are given back. */
  close(): void {
    if (!this.#isOpen) return;
    this.#owner.release(this);
    this.#isOpen = false;
  }
}

/** The quota of a cap whose room can be waited for. */
export class ReservingQuota extends Quota {
  readonly #maxQueued: number;
  readonly #waiters = new WaitQueue<WaitingReserve>(
    (at, { bytes }) =>
      `a reservation of ${formatBytes(bytes)} on ${capName(this.limits.name)}${at}; ${this.#describeUse()}`,
    () => this.#advance(),
  );
  readonly #open = new PriorityList<ReservedQuota>();

  constructor(limits: QuotaLimits, maxQueued: number) {
    super(limits);
    this.#maxQueued = maxQueued;
  }

  /** How many wait for room. */
  get waiting(): number {
    return this.#waiters.length;
  }

  override giveBack(bytes: number): void {
    super.giveBack(bytes);
    if (this.#waiters.length > 0) this.#advance();
  }

  /** Holds `bytes` of the room, now or when its turn comes. */
  reserve(
    bytes: number,
    name: string | undefined,
    signal: AbortSignal | undefined,
    priority: number,
  ): ReservedQuota | Promise<ReservedQuota> {
    signal?.throwIfAborted();
    const isFirst = priority > (this.#waiters.first?.priority ?? -Infinity);
    if (isFirst && bytes <= this.remainingBytes) return this.#hold(bytes, name);
    this.#checkCanWait(bytes);
    return new Promise((resolve, reject) => {
      const grant = (): void => resolve(this.#hold(bytes, name));
      this.#waiters.push({ bytes, grant, reject, signal, priority, previous: undefined, next: undefined });
    });
  }

  /** Takes back the unused room of an open reservation. */
  release(reserved: ReservedQuota): void {
    this.#open.remove(reserved);
    this.reservedBytes -= reserved.remainingBytes;
    this.#advance();
  }

  /** The open reservations, largest first. */
  holders(): Holder[] {
    const atMs = nowMs();
    return Array.from(this.#open, ({ limits, grantedAtMs }) => ({
      name: limits.name,
      bytes: limits.maxBytes,
      ageMs: atMs - grantedAtMs,
    }));
  }

  /** A sentence that names the largest reservations, to append to a refusal. It is empty if none is open. */
  describeHolders(): string {
    const named: string[] = [];
    for (const { limits } of this.#open) {
      const name = limits.name === undefined ? "unnamed" : show(limits.name);
      if (named.push(`${name} (${formatBytes(limits.maxBytes)})`) === NAMED_RESERVATIONS) break;
    }
    if (named.length === 0) return "";
    return `. Largest of ${plural(this.#open.length, "reservation")}: ${named.join(", ")}`;
  }

  protected override noRoom(requested: number): OutOfMemoryError {
    return super.noRoom(requested, this.#open.length === 0 ? "" : ` or reserved${this.describeHolders()}`);
  }

  #describeUse(): string {
    const { maxBytes } = this.limits;
    const largest = this.#open.first?.limits;
    if (largest?.maxBytes === maxBytes)
      return `${largest.name === undefined ? "an unnamed reservation" : show(largest.name)} holds all of it`;
    const used = formatBytes(maxBytes - this.remainingBytes);
    return `${used} of ${formatBytes(maxBytes)} is taken${this.describeHolders()}`;
  }

  #hold(bytes: number, name: string | undefined): ReservedQuota {
    const reserved = new ReservedQuota(this, bytes, name);
    this.#open.push(reserved);
    this.reservedBytes += bytes;
    return reserved;
  }

  #advance(): void {
    const waiters = this.#waiters;
    for (let first = waiters.firstLive(); first !== undefined; first = waiters.firstLive()) {
      if (first.bytes > this.remainingBytes) return;
      waiters.shift()?.grant();
    }
  }

  #checkCanWait(bytes: number): void {
    const { label, name: budget, maxBytes } = this.limits;
    if (bytes > maxBytes) {
      const excess = `${formatBytes(bytes - maxBytes)} more than all of its ${formatBytes(maxBytes)}`;
      const figures = { budget, limit: maxBytes, used: maxBytes - this.remainingBytes, requested: bytes };
      throw new OutOfMemoryError(
        `${label} can never reserve ${formatBytes(bytes)}: that is ${excess}`,
        figures,
      );
    }
    const limit = this.#maxQueued;
    if (this.waiting < limit) return;
    throw new BudgetExceededError(
      `${label} refused to reserve ${formatBytes(bytes)}: it would have to wait, and maxQueued allows ` +
        `${plural(limit, "waiter")}${this.describeHolders()}`,
      { budget, limit, used: this.waiting, requested: 1 },
    );
  }
}
