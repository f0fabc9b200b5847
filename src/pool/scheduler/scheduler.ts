import { watchAbort } from "../../calls/abort.ts";
import { List } from "../../core/list.ts";
import { after, afterTurn, type Cancel, nowMs } from "../../platform/clock.ts";
import { detached } from "../../platform/context.ts";
import { builtin } from "../../platform/node.ts";
import { SLOTS, SPIN_MS } from "../order.ts";
import { Member, type MemberOwner, type MemberSettings } from "./member.ts";
import type { Run } from "./run.ts";

/** How a pool behaves. */
export interface SchedulerSettings extends MemberSettings {
  readonly maxMembers: number;
  readonly minMembers: number;
  readonly idleMs: number;
}

/** What a pool of threads or processes is doing. */
export interface WorkerPoolStats {
  /** Threads that exist. */
  threads: number;
  /** Threads that have work. */
  busyThreads: number;
  /** Runs that wait for a thread. */
  queued: number;
  /** Runs that started and have settled, either way. */
  completed: number;
  /** Threads that crashed, or were ended to stop a task. Each is replaced when there is work for it. */
  restarts: number;
}

/** A member, with what the scheduler has noticed about it. */
interface Seat {
  readonly member: Member;
  /** The pool's count of completed runs when the member last finished one, or was idle. */
  progressMark: number;
  /** How many runs the member had been dealt when its idle timer was last set going. */
  restedAfter: number;
  idleTimer: Cancel | undefined;
}

/** A member counts as stuck once the others have finished this many runs for each of them to its none. */
const STUCK_AFTER_RUNS = SLOTS;

/** A member can start on this many runs while the rest of a long burst is dealt. */
const WAKE_EVERY_RUNS = SLOTS / 2;

/** Runs that come this soon after each other are a burst: no thread could have answered in between. */
const BURST_GAP_MS = 0.005;

/** How long a pool makes do with the members that it has, after one has failed to start. */
const RETRY_START_MS = 1000;

/** Decides which thread or process gets which run, and when they start and end. */
export class Scheduler implements MemberOwner {
  readonly #settings: SchedulerSettings;
  readonly #cores = builtin("os").availableParallelism();
  readonly #queue = new List<Run>();
  #seats: Seat[] = [];
  /** Falls below the setting while members fail to start, so that they are not tried in a loop. */
  #maxMembers: number;
  /** Is 0 from such a failure until some run finishes. */
  #minMembers: number;
  #retryAtMs = 0;
  #collected = 0;
  #completedByExited = 0;
  #restarts = 0;
  #isTurnDue = false;
  #isDealing = false;
  #isPolling = false;
  #pollUntilMs = 0;
  #burstUntilMs = 0;
  #onEnded: (() => void) | undefined;

  constructor(settings: SchedulerSettings) {
    this.#settings = settings;
    this.#maxMembers = settings.maxMembers;
    this.#minMembers = settings.minMembers;
    if (settings.minMembers > 0) this.changed();
  }

  /** Accepts a run. An idle member gets it now; otherwise it is dealt in a microtask, with its burst. */
  submit(run: Run, home?: Member): void {
    const { signal } = run.settings;
    if (signal !== undefined) run.unwatch = watchAbort(signal, (reason) => this.#abort(run, reason));
    if (home !== undefined) home.adopt(run);
    else {
      this.#queue.push(run);
      if (this.#queue.length === 1 && !this.#isDealing) this.#startAtOnce(run);
    }
    this.changed();
  }

  /** The members that will take more tasks, after starting some if there are fewer than `count`. */
  alive(count = 0): Member[] {
    const alive = (): Member[] => this.#seats.map(({ member }) => member).filter(({ isAlive }) => isAlive);
    while (alive().length < count && this.#seats.length < this.#settings.maxMembers) this.#seat();
    return alive();
  }

  /** Finishes the accepted runs, then ends the members. */
  end(): Promise<void> {
    return new Promise((resolve) => {
      this.#onEnded = resolve;
      this.changed();
    });
  }

  /** What the pool is doing. */
  stats(): WorkerPoolStats {
    return {
      threads: this.#seats.length,
      busyThreads: this.#sum(({ lane, phase }) => Number(lane.awaited > 0 && phase !== "retired")),
      queued: this.#queue.length + this.#sum(({ backlog }) => Math.max(0, backlog)),
      completed: this.#completedByExited + this.#sum(({ completed }) => completed),
      restarts: this.#restarts,
    };
  }

  changed(): void {
    if (this.#isTurnDue) return;
    this.#isTurnDue = true;
    void Promise.resolve().then(this.#dueTurn);
  }

  requeue(run: Run): void {
    this.#queue.insertBefore(run, this.#queue.first);
  }

  rejectQueued(error: unknown, isMeant: (run: Run) => boolean): void {
    for (const run of this.#queue) {
      if (!isMeant(run)) continue;
      this.#queue.remove(run);
      run.reject(error);
    }
  }

  exited(member: Member, startFailure: Error | undefined): void {
    this.#seats.find((seat) => seat.member === member)?.idleTimer?.();
    this.#seats = this.#seats.filter((seat) => seat.member !== member);
    this.#completedByExited += member.completed;
    if (startFailure !== undefined) this.#startFailed(startFailure);
    else if (member.phase !== "retired") this.#restarts++;
    this.changed();
  }

  #abort(run: Run, reason: unknown): void {
    if (run.isSettled) return;
    // Cloning runs an input's getters, and one may abort a run while the lanes are in mid-change.
    if (this.#isDealing) {
      void Promise.resolve().then(() => this.#abort(run, reason));
      return;
    }
    const holder = run.member ?? run.home;
    if (holder !== undefined) holder.abort(run, reason);
    else {
      this.#queue.remove(run);
      run.reject(reason);
    }
    // Loading may hang too, and has no signal but that of the run which waits for it.
    for (const { member } of this.#seats) {
      const isInVain = holder === member && member.isLoadingInVain;
      const own = (holder ?? member) === member ? member.loads.causedBy(run) : undefined;
      const load = own ?? (isInVain ? member.lane.first : undefined);
      if (load !== undefined) member.abort(load, reason);
    }
    this.changed();
  }

  /** The caller may not yield for a long time. Within a burst, only empty lanes are worth a wake-up. */
  #startAtOnce(run: Run): void {
    this.#grow();
    const isBurst = nowMs() < this.#burstUntilMs;
    let best: Member | undefined;
    let leastCost = Infinity;
    for (const { member } of this.#seats) {
      if (!member.isOpen || (isBurst && member.lane.length > 0)) continue;
      const cost = (member.isIdle ? 0 : 2 * member.lane.length) + (member.loads.isWarm(run.task) ? 0 : 1);
      if (cost < leastCost) [best, leastCost] = [member, cost];
    }
    if (best === undefined || run.isSettled) return;
    this.#isDealing = true;
    this.#dealTo(best, run);
    this.#isDealing = false;
    best.wake(this.#maySpin(), true);
    this.#burstUntilMs = nowMs() + BURST_GAP_MS;
  }

  /** Its timers outlive the request that happened to cause the turn. */
  readonly #dueTurn = (): void => {
    this.#isTurnDue = false;
    detached(this.#turn);
  };

  /** Hands out work, then arranges to hear of its end. */
  readonly #turn = (): void => {
    this.#grow();
    this.#isDealing = true;
    for (const { member } of this.#seats) member.dealOwn();
    this.#deal();
    if (this.#recallFromSlow()) this.#deal();
    this.#isDealing = false;
    const maySpin = this.#maySpin();
    let isAnyAtWork = false;
    for (const seat of this.#seats) {
      const { member } = seat;
      if (member.phase === "serving" && !member.isBusy) this.#rest(seat);
      member.wake(maySpin, this.#queue.length > 0);
      isAnyAtWork ||= member.lane.length > 0;
    }
    if (this.#seats.length === 0 && this.#queue.length === 0) this.#onEnded?.();
    if (!isAnyAtWork) return;
    this.#pollUntilMs = maySpin ? nowMs() + SPIN_MS : 0;
    if (!this.#isPolling) this.#pollSoon();
  };

  #pollSoon(): void {
    this.#isPolling = true;
    afterTurn(this.#poll);
  }

  /** Outcomes are collected only here, so that a loop of awaited runs cannot starve the event loop. */
  readonly #poll = (): void => {
    this.#isPolling = false;
    if (this.#collect()) {
      this.#turn();
    } else if (nowMs() < this.#pollUntilMs) {
      this.#pollSoon();
    } else {
      for (const { member } of this.#seats) member.link.listen();
      if (this.#collect()) this.#turn();
    }
  };

  #collect(): boolean {
    const before = this.#collected;
    for (const seat of this.#seats) {
      const count = seat.member.collect();
      this.#collected += count;
      if (count > 0 || seat.member.lane.length === 0) seat.progressMark = this.#collected;
    }
    if (this.#collected === before) return false;
    this.#minMembers = this.#settings.minMembers;
    return true;
  }

  #isStuck({ member, progressMark }: Seat): boolean {
    return member.lane.length > 0 && this.#collected - progressMark > STUCK_AFTER_RUNS * this.#seats.length;
  }

  /** Each run goes to the member with the least to do, so runs start in about the order they came. */
  #deal(): void {
    for (let run = this.#queue.first; run !== undefined; run = this.#queue.first) {
      let best: Member | undefined;
      for (const seat of this.#seats) {
        const { member } = seat;
        const lead = best === undefined ? 1 : best.lane.length - member.lane.length;
        const isBetter = lead > 0 || (lead === 0 && member.lane.length < 2 && !best?.loads.isWarm(run.task));
        if (isBetter && member.isOpen && !this.#isStuck(seat)) best = member;
      }
      if (best === undefined) return;
      const wasEmpty = best.lane.length === 0;
      // An empty lane that turns a run down has begun to load its task, and the next may be warm.
      if (!this.#dealTo(best, run) && !wasEmpty) return;
      if (best.lane.length % WAKE_EVERY_RUNS === 0) best.wake(false, true);
    }
  }

  /** Returns whether the run has left the queue. */
  #dealTo(member: Member, run: Run): boolean {
    try {
      if (!member.deal(run)) return false;
    } catch (error) {
      run.reject(error);
    }
    this.#queue.remove(run);
    return true;
  }

  /** Takes back the runs that wait behind a stuck member, or behind any while another is idle. */
  #recallFromSlow(): boolean {
    const queued = this.#queue.length;
    const isFree = ({ member }: Seat): boolean => member.lane.length === 0 && member.isOpen;
    const hasFree = this.#seats.some(isFree);
    for (const seat of this.#seats) {
      const { lane, phase } = seat.member;
      if (lane.length < 2 || phase !== "serving" || !(hasFree || this.#isStuck(seat))) continue;
      const next = lane.at(1);
      // A run that waits for its own load gains nothing from a member that would have to load it too.
      const isReady = (other: Seat): boolean => isFree(other) && other.member.loads.isWarm(next.task);
      const stays =
        lane.first?.sponsor === next && (next.home !== undefined || (hasFree && !this.#seats.some(isReady)));
      seat.member.recall(stays ? 2 : 1);
    }
    return this.#queue.length > queued;
  }

  /** Starts a member for each run that waits, within the limits. */
  #grow(): void {
    if (this.#seats.length >= this.#settings.maxMembers) return;
    if (nowMs() >= this.#retryAtMs) this.#maxMembers = this.#settings.maxMembers;
    const waiting = this.#queue.length + this.#sum(({ backlog }) => backlog);
    const least = this.#onEnded === undefined ? this.#minMembers : 0;
    const wanted = Math.min(Math.max(this.#seats.length + waiting, least), this.#maxMembers);
    try {
      while (this.#seats.length < wanted) this.#seat();
    } catch (error) {
      if (waiting <= 0) queueMicrotask(() => this.#settings.onError(error as Error));
      this.#startFailed(error);
    }
  }

  #seat(): void {
    const member = detached(() => new Member(this, this.#settings));
    this.#seats.push({ member, progressMark: this.#collected, restedAfter: -1, idleTimer: undefined });
  }

  /** Makes do with the members that there are. With none, the waiting runs fail; later ones try again. */
  #startFailed(error: unknown): void {
    this.#maxMembers = this.#seats.length || this.#settings.maxMembers;
    this.#retryAtMs = nowMs() + RETRY_START_MS;
    this.#minMembers = 0;
    if (this.#seats.length === 0) this.rejectQueued(error, () => true);
  }

  /** Ends an idle member now if it is used up or the pool is ending, and otherwise if it stays idle. */
  #rest(seat: Seat): void {
    const { member } = seat;
    const { idleMs, minMembers } = this.#settings;
    const isOver = this.#onEnded !== undefined && this.#queue.length === 0;
    if (
      !member.isAlive ||
      (isOver && this.#sum(({ isBusy, phase }) => Number(isBusy && phase === "serving")) === 0)
    ) {
      member.retire();
    } else if (idleMs !== Infinity && member.lane.length === 0 && seat.restedAfter !== member.dealt) {
      seat.restedAfter = member.dealt;
      seat.idleTimer?.();
      const retire = (): void => {
        if (!member.isOpen || member.lane.length > 0) return;
        if (this.alive().length > minMembers) member.retire();
      };
      seat.idleTimer = after(idleMs, retire, { keepsAlive: false });
    }
  }

  /** Spinning pays if a core is free, or if each run has to wait for an empty lane and so for a wake-up. */
  #maySpin(): boolean {
    if (this.#queue.first?.settings.transfer !== undefined) return true;
    let working = 0;
    for (const { member } of this.#seats) if (member.lane.length > 0) working++;
    return working < this.#cores;
  }

  #sum(count: (member: Member) => number): number {
    let total = 0;
    for (const { member } of this.#seats) total += count(member);
    return total;
  }
}
