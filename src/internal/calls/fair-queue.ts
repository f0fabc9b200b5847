// The calls that wait on a cap, and on its branches. Memory caps and pool caps both use it.
//
//          root            A call needs room in its own cap and in each one above. Each cap chooses among its own first
//        ╱   │   ╲         call and those that its branches offer. A branch offers its choice only if it has room
//     own  acme  initech   for it. The root grants its choice, or keeps it until there is room.
import { type Indexed, IndexedHeap } from "../indexed-heap.ts";
import { type DescribeWaiter, type Waiter, WaitQueue } from "./wait-queue.ts";

/** A cap, in its own unit: bytes or calls. Its figures include its branches. */
export interface Room {
  readonly held: number;
  readonly free: number;
}

/** A call that waits for room. */
export interface FairWaiter extends Waiter<FairWaiter> {
  readonly queue: FairQueue;
  readonly size: number;
  /** Takes the room in each cap, and calls `countTurn` on its queue before any code of the user's. */
  grant(): void;
}

/** What makes a cap a branch. */
export interface Branch<Parent> {
  readonly parent: Parent;
  readonly share: number;
}

/** What decides whose turn it is. */
interface Standing {
  /** What it holds for its share. */
  load: number;
  /** The parent's count at its last turn, or when it began to wait. */
  since: number;
}

function precedes(a: Standing, b: Standing): boolean {
  return a.load < b.load || (a.load === b.load && a.since < b.since);
}

/** The waiting calls of one cap. */
export class FairQueue implements Standing, Indexed {
  load = 0;
  since = 0;
  heapIndex = -1;
  /** How many calls wait, those of its branches included. */
  waiting = 0;
  readonly #room: Room;
  readonly #parent: FairQueue | undefined;
  readonly #share: number;
  readonly #own: WaitQueue<FairWaiter>;
  #ownSince = 0;
  /** The branches that have a call to offer. It knows no others. Until it has had a branch, there is no heap. */
  #ready: IndexedHeap<FairQueue> | undefined = undefined;
  #offer: FairWaiter | undefined = undefined;
  /** A call that was chosen when there was room, but too little. Smaller ones must not starve it. */
  #kept: FairWaiter | undefined = undefined;
  /** What its parent takes it to hold. */
  #reportedHeld = 0;
  #heldByBranches = 0;
  #count = 0;

  /** `afterAbort` is called when an abort has removed a call. */
  constructor(
    room: Room,
    describe: DescribeWaiter<FairWaiter> | undefined,
    branch: Branch<FairQueue> | undefined,
    afterAbort?: () => void,
  ) {
    this.#room = room;
    this.#parent = branch?.parent;
    this.#share = branch?.share ?? 1;
    this.#own = new WaitQueue(describe, (waiter) => {
      this.#forget(waiter);
      this.update();
      afterAbort?.();
    });
    if (branch === undefined || branch.parent.#ready !== undefined) return;
    branch.parent.#ready = new IndexedHeap<FairQueue>(precedes);
    // One of the parent's own calls may have the turn already.
    branch.parent.#choose();
  }

  /** How many of its own calls wait. */
  get length(): number {
    return this.#own.length;
  }

  /** The most that a call can take at once, ahead of nobody. It is -1 if any call waits for the same room. */
  get spare(): number {
    if (this.waiting > 0 && (this.#own.length > 0 || this.#ready?.length || this.#kept)) return -1;
    return this.#parent === undefined ? this.#room.free : Math.min(this.#room.free, this.#parent.spare);
  }

  /** Adds a call, and grants it if it is its turn. It returns `false` if more than `maxQueued` would then wait. */
  join(waiter: FairWaiter, maxQueued: number): boolean {
    if (this.#own.length === 0) this.#ownSince = this.#count++;
    this.#own.push(waiter);
    for (let queue: FairQueue | undefined = this; queue !== undefined; queue = queue.#parent) {
      if (queue.waiting++ === 0 && queue.#parent !== undefined) queue.since = queue.#parent.#count++;
    }
    // Behind one of its own, it changes no choice.
    if (waiter === this.#own.first) this.update();
    if (this.#own.length <= maxQueued || !this.#own.has(waiter)) return true;
    this.#own.remove(waiter);
    this.#forget(waiter);
    this.update();
    return false;
  }

  /** Notes that one of its calls has taken its room. */
  countTurn(): void {
    this.#ownSince = this.#count++;
    if (this.#parent === undefined) return;
    for (let queue: FairQueue = this; queue.#parent !== undefined; queue = queue.#parent)
      queue.since = queue.#parent.#count++;
    this.#report();
  }

  /** Tells the caps above what it now holds and offers, and returns the root. */
  #report(): FairQueue {
    const parent = this.#parent;
    if (parent === undefined) return this;
    const { held, free } = this.#room;
    parent.#heldByBranches += held - this.#reportedHeld;
    this.#reportedHeld = held;
    this.load = held / this.#share;
    const choice = this.#choose();
    this.#offer = choice !== undefined && choice.size <= free ? choice : undefined;
    if (this.#offer === undefined) parent.#ready?.remove(this);
    else parent.#ready?.place(this);
    return parent.#report();
  }

  /** Grants each call whose turn has come, after a change in this cap. */
  update(): void {
    if (this.waiting === 0 && this.#parent === undefined) return;
    const root = this.#report();
    for (let waiter = root.#choose(); waiter !== undefined; waiter = root.#choose()) {
      const { queue } = waiter;
      // A signal's earlier listeners run before the queue hears of it.
      const isAborted = waiter.signal?.aborted;
      if (!isAborted && waiter.size > root.#room.free) return;
      queue.#own.remove(waiter);
      queue.#forget(waiter);
      if (isAborted) {
        waiter.reject?.(waiter.signal?.reason);
        queue.#report();
      } else {
        waiter.grant();
      }
    }
  }

  #choose(): FairWaiter | undefined {
    const own = this.#own.first;
    return this.#ready === undefined ? own : this.#chooseAmong(own, this.#ready);
  }

  #chooseAmong(own: FairWaiter | undefined, ready: IndexedHeap<FairQueue>): FairWaiter | undefined {
    const branch = ready.first;
    const next = branch === undefined || (own && precedes(this.#ownStanding(), branch)) ? own : branch.#offer;
    const kept = this.#kept;
    if (kept !== undefined && kept !== next && this.#reaches(kept)) {
      // While only one branch waits, its priorities decide, as on a cap that has no branches.
      const branches = ready.length + (own === undefined ? 0 : 1);
      if (branches > 1 || next?.queue !== kept.queue) return kept;
    }
    if (next === kept) return next;
    const free = next === undefined ? 0 : this.#room.free;
    this.#kept = free > 0 && (next as FairWaiter).size > free ? next : undefined;
    return next;
  }

  #ownStanding(): Standing {
    return { load: this.#room.held - this.#heldByBranches, since: this.#ownSince };
  }

  /** Whether each branch between here and `waiter` has room for it. One that has none holds back no other. */
  #reaches({ queue: first, size }: FairWaiter): boolean {
    for (let queue = first; queue !== this; queue = queue.#parent as FairQueue)
      if (size > queue.#room.free) return false;
    return true;
  }

  #forget(waiter: FairWaiter): void {
    for (let queue: FairQueue | undefined = this; queue !== undefined; queue = queue.#parent) {
      queue.waiting--;
      if (queue.#kept === waiter) queue.#kept = undefined;
    }
  }
}
