import { BudgetExceededError, OutOfMemoryError } from "../../common/errors.ts";
import { formatBytes } from "../../common/size.ts";
import { labelOf, plural, show } from "../../common/text.ts";
import { type Branch, FairQueue, type Room } from "../../internal/calls/fair-queue.ts";
import { capName } from "../../internal/calls/wait-hook.ts";
import { type Prioritized, PriorityList } from "../../internal/priority-list.ts";
import { nowMs } from "../../platform/clock.ts";
import { Quota, type QuotaLimits } from "./quota.ts";

/** An open reservation, as a cap's `holders()` lists it. */
export interface Holder {
  /** The `name` that was given to `reserve`. */
  name: string | undefined;
  /** The size that was reserved, whether or not it has been allocated yet. */
  bytes: number;
  /** Milliseconds since it was granted. */
  ageMs: number;
}

/** An open reservation in one cap's list. Its `priority` is its size, so that the largest comes first. */
interface Listing extends Prioritized<Listing> {
  readonly priority: number;
  readonly name: string | undefined;
  readonly grantedAtMs: number;
  /** The same in the parent's list, if the cap is a branch. */
  readonly above: Listing | undefined;
}

const NAMED_RESERVATIONS = 3;

/** The quota of one reservation. What it allocates moves from its owner's reserved bytes to its live ones. */
export class ReservedQuota extends Quota {
  readonly #owner: ReservingQuota;
  readonly #listing: Listing;
  #isOpen = true;

  constructor(owner: ReservingQuota, listing: Listing) {
    const { name, priority: maxBytes } = listing;
    const label = labelOf("Reservation", name);
    super({ label, name, maxBytes, maxBlockBytes: Infinity, maxAllocations: Infinity });
    this.#listing = listing;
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
    this.#owner.addReserved(-bytes);
    this.#owner.take(bytes);
  }

  override giveBack(bytes: number): void {
    super.giveBack(bytes);
    if (this.#isOpen) this.#owner.addReserved(bytes);
    this.#owner.giveBack(bytes);
  }

  /** Returns the unused room. Live bytes follow as they are given back. */
  close(): void {
    if (!this.#isOpen) return;
    this.#owner.release(this.#listing, this.remainingBytes);
    this.#isOpen = false;
  }
}

/** The quota of a cap whose room can be waited for. */
export class ReservingQuota extends Quota implements Room {
  readonly queue: FairQueue;
  readonly parent: ReservingQuota | undefined;
  readonly #maxQueued: number;
  readonly #open = new PriorityList<Listing>();

  constructor(limits: QuotaLimits, maxQueued: number, branch: Branch<ReservingQuota> | undefined) {
    super(limits);
    this.parent = branch?.parent;
    this.#maxQueued = maxQueued;
    this.queue = new FairQueue(
      this,
      (at, { size }) =>
        `a reservation of ${formatBytes(size)} on ${capName(limits.name)}${at}; ${this.#describeUse(size)}`,
      branch && { parent: branch.parent.queue, share: branch.share },
    );
  }

  get held(): number {
    return this.liveBytes + this.reservedBytes;
  }

  get free(): number {
    return this.remainingBytes;
  }

  /** Itself, or the cap above all its parents. */
  get root(): ReservingQuota {
    return this.parent?.root ?? this;
  }

  override giveBack(bytes: number): void {
    super.giveBack(bytes);
    if (this.queue.waiting > 0) this.queue.update();
  }

  /** Changes the reserved bytes. A `take` or a `giveBack` must follow. */
  addReserved(bytes: number): void {
    this.reservedBytes += bytes;
    this.parent?.addReserved(bytes);
  }

  /** Holds `size` bytes of the room, now or when its turn comes. */
  reserve(
    size: number,
    name: string | undefined,
    signal: AbortSignal | undefined,
    priority: number,
  ): ReservedQuota | Promise<ReservedQuota> {
    signal?.throwIfAborted();
    const { queue } = this;
    if (size <= queue.spare) return this.#hold(size, name);
    this.#checkCanHold(size);
    return new Promise((resolve, reject) => {
      const grant = (): void => resolve(this.#hold(size, name));
      const waiter = { queue, size, grant, reject, signal, priority, previous: undefined, next: undefined };
      if (!queue.join(waiter, this.#maxQueued)) reject(this.#queueFull(size));
    });
  }

  /** Ends a reservation, and takes back its unused room. */
  release(listing: Listing, unusedBytes: number): void {
    this.#unlist(listing);
    this.addReserved(-unusedBytes);
    this.queue.update();
  }

  /** The open reservations, largest first. */
  holders(): Holder[] {
    const atMs = nowMs();
    return Array.from(this.#open, ({ name, priority: bytes, grantedAtMs }) => ({
      name,
      bytes,
      ageMs: atMs - grantedAtMs,
    }));
  }

  /** A branch's error may reach its tenant, who must not learn the names of the others. */
  protected override describeRoom(isForBranch: boolean): string {
    return this.#open.length === 0 ? "" : ` or reserved${isForBranch ? "" : this.#describeHolders()}`;
  }

  /** A sentence that names the largest reservations, to append to a refusal. It is empty if none is open. */
  #describeHolders(): string {
    const named: string[] = [];
    for (const { name, priority: bytes } of this.#open) {
      const text = `${name === undefined ? "unnamed" : show(name)} (${formatBytes(bytes)})`;
      if (named.push(text) === NAMED_RESERVATIONS) break;
    }
    if (named.length === 0) return "";
    return `. Largest of ${plural(this.#open.length, "reservation")}: ${named.join(", ")}`;
  }

  /** Who has the room that a call waits for. */
  #describeUse(size: number): string {
    const parent = this.parent;
    if (parent !== undefined && size <= this.free)
      return `in ${capName(parent.limits.name)}, ${parent.#describeUse(size)}`;
    const { maxBytes } = this.limits;
    const largest = this.#open.first;
    if (largest?.priority === maxBytes)
      return `${largest.name === undefined ? "an unnamed reservation" : show(largest.name)} holds all of it`;
    return `${formatBytes(this.held)} of ${formatBytes(maxBytes)} is taken${this.#describeHolders()}`;
  }

  #hold(bytes: number, name: string | undefined): ReservedQuota {
    this.addReserved(bytes);
    this.queue.countTurn();
    return new ReservedQuota(this, this.#list(bytes, name, nowMs()));
  }

  #list(priority: number, name: string | undefined, grantedAtMs: number): Listing {
    const above = this.parent === undefined ? undefined : this.parent.#list(priority, name, grantedAtMs);
    const listing = { priority, name, grantedAtMs, above, previous: undefined, next: undefined };
    this.#open.push(listing);
    return listing;
  }

  #unlist(listing: Listing): void {
    this.#open.remove(listing);
    if (this.parent !== undefined) this.parent.#unlist(listing.above as Listing);
  }

  #checkCanHold(bytes: number): void {
    const { label, name: budget, maxBytes } = this.limits;
    if (bytes > maxBytes) {
      const excess = `${formatBytes(bytes - maxBytes)} more than all of its ${formatBytes(maxBytes)}`;
      const figures = { budget, limit: maxBytes, used: this.held, requested: bytes };
      throw new OutOfMemoryError(
        `${label} can never reserve ${formatBytes(bytes)}: that is ${excess}`,
        figures,
      );
    }
    if (this.parent !== undefined) this.parent.#checkCanHold(bytes);
  }

  #queueFull(bytes: number): BudgetExceededError {
    const { label, name: budget } = this.limits;
    const limit = this.#maxQueued;
    return new BudgetExceededError(
      `${label} refused to reserve ${formatBytes(bytes)}: it would have to wait, and maxQueued allows ` +
        `${plural(limit, "waiter")}${this.#describeHolders()}`,
      { budget, limit, used: limit, requested: 1 },
    );
  }
}

/** The quota of a branch, which counts everything in the caps above too. All counts change before any call is served. */
export class BranchQuota extends ReservingQuota {
  override admit(blockBytes: number, growth: number, isForBranch = false): void {
    super.admit(blockBytes, growth, isForBranch);
    this.parent?.admit(blockBytes, growth, true);
  }

  override take(bytes: number): void {
    for (let quota: ReservingQuota | undefined = this; quota; quota = quota.parent)
      Quota.prototype.take.call(quota, bytes);
    // Its call may have been keeping a turn, for which it now has no room of its own.
    this.queue.update();
  }

  override giveBack(bytes: number): void {
    for (let quota: ReservingQuota | undefined = this; quota; quota = quota.parent) quota.liveBytes -= bytes;
    this.queue.update();
  }
}
