import { watchAbort } from "../../internal/calls/abort.ts";
import { List } from "../../internal/list.ts";
import { afterTurn, nowMs } from "../../internal/platform/clock.ts";
import { detached } from "../../internal/platform/context.ts";
import { builtin } from "../../internal/platform/node.ts";
import { SLOTS, SPIN_MS } from "../job-kind.ts";
import type { Run } from "./run.ts";
import type { Member, MemberOwner } from "./worker-handle.ts";
import { Crew, type CrewSettings, type Seat, type WorkerPoolStats } from "./worker-set.ts";

/** A member counts as stuck once the others have finished this many runs for each of them to its none. */
const STUCK_AFTER_RUNS = SLOTS;

/** A member can start on this many runs while the rest of a long burst is dealt. */
const WAKE_EVERY_RUNS = SLOTS / 2;

/** Runs that come this soon after each other are a burst: no thread could have answered in between. */
const BURST_GAP_MS = 0.005;

function isFree({ member }: Seat): boolean {
  return member.lane.length === 0 && member.isOpen;
}

/** Decides which thread or process gets which run. */
export class Scheduler implements MemberOwner {
  readonly crew: Crew;
  readonly #cores = builtin("os").availableParallelism();
  readonly #queue = new List<Run>();
  #collected = 0;
  #isTurnDue = false;
  #isDealing = false;
  #isPolling = false;
  #pollUntilMs = 0;
  #burstUntilMs = 0;
  #onEnded: (() => void) | undefined;

  constructor(settings: CrewSettings) {
    this.crew = new Crew(this, settings);
    if (settings.minMembers > 0) this.changed();
  }

  /** Accepts a run. An idle member gets it now; otherwise it is dealt in a microtask, with its burst. */
  submit(run: Run, home?: Member): void {
    const { signal } = run.settings;
    if (signal !== undefined) run.unwatch = watchAbort(signal, (reason) => this.#abort(run, reason));
    if (home === undefined) this.#queue.push(run);
    else home.adopt(run);
    const isAlone = home === undefined && this.#queue.length === 1 && !this.#isDealing;
    if (!(isAlone && this.#startAtOnce(run))) this.changed();
  }

  /** Finishes the accepted runs, then ends the members. */
  end(): Promise<void> {
    return new Promise((resolve) => {
      this.#onEnded = resolve;
      this.crew.isEnding = true;
      this.changed();
    });
  }

  /** What the pool is doing. */
  stats(): WorkerPoolStats {
    return this.crew.stats(this.#queue.length);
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
    this.crew.remove(member, startFailure);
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
    for (const { member } of this.crew.seats) {
      const isInVain = holder === member && member.isLoadingInVain;
      const own = (holder ?? member) === member ? member.loads.causedBy(run) : undefined;
      const load = own ?? (isInVain ? member.lane.first : undefined);
      if (load !== undefined) member.abort(load, reason);
    }
    this.changed();
  }

  /** The caller may not yield for a long time. Within a burst, only empty lanes are worth a wake-up. */
  #startAtOnce(run: Run): boolean {
    this.crew.grow(this.#queue.length);
    const isBurst = nowMs() < this.#burstUntilMs;
    let best: Member | undefined;
    let leastCost = Infinity;
    for (const { member } of this.crew.seats) {
      if (!member.isOpen || (isBurst && member.lane.length > 0)) continue;
      const cost = (member.isIdle ? 0 : 2 * member.lane.length) + (member.loads.isWarm(run.task) ? 0 : 1);
      if (cost < leastCost) best = member;
      leastCost = Math.min(cost, leastCost);
    }
    if (best === undefined || run.isSettled) return false;
    this.#isDealing = true;
    const isDealt = this.#dealTo(best, run) && !run.isSettled;
    this.#isDealing = false;
    const maySpin = this.#maySpin();
    best.wake(maySpin, this.#queue.length > 0);
    const atMs = nowMs();
    this.#burstUntilMs = atMs + BURST_GAP_MS;
    this.#pollUntilMs = maySpin ? atMs + SPIN_MS : 0;
    if (!this.#isPolling) detached(this.#pollSoon);
    return isDealt;
  }

  /** Its timers outlive the request that happened to cause the turn. */
  readonly #dueTurn = (): void => {
    this.#isTurnDue = false;
    detached(this.#turn);
  };

  /** Hands out work, then arranges to hear of its end. */
  readonly #turn = (): void => {
    this.crew.grow(this.#queue.length);
    this.#isDealing = true;
    for (const { member } of this.crew.seats) member.dealOwn();
    this.#deal();
    if (this.#recallFromSlow()) this.#deal();
    this.#isDealing = false;
    const maySpin = this.#maySpin();
    let isAnyAtWork = false;
    for (const seat of this.crew.seats) {
      const { member } = seat;
      if (member.phase === "serving" && !member.isBusy) this.crew.rest(seat, this.#queue.length);
      member.wake(maySpin, this.#queue.length > 0);
      isAnyAtWork ||= member.lane.length > 0;
    }
    if (this.crew.seats.length === 0 && this.#queue.length === 0) this.#onEnded?.();
    if (!isAnyAtWork) return;
    this.#pollUntilMs = maySpin ? nowMs() + SPIN_MS : 0;
    if (!this.#isPolling) this.#pollSoon();
  };

  readonly #pollSoon = (): void => {
    this.#isPolling = true;
    afterTurn(this.#poll);
  };

  /** Outcomes are collected only here, so that a loop of awaited runs cannot starve the event loop. */
  readonly #poll = (): void => {
    this.#isPolling = false;
    if (this.#collect()) {
      this.#turn();
    } else if (nowMs() < this.#pollUntilMs) {
      this.#pollSoon();
    } else {
      for (const { member } of this.crew.seats) member.link.listen();
      if (this.#collect()) this.#turn();
    }
  };

  #collect(): boolean {
    const before = this.#collected;
    for (const seat of this.crew.seats) {
      const count = seat.member.collect();
      this.#collected += count;
      const isStalled = count === 0 && seat.member.lane.length > 0;
      seat.progressMark = isStalled ? Math.min(seat.progressMark, this.#collected) : this.#collected;
    }
    if (this.#collected === before) return false;
    this.crew.succeeded();
    return true;
  }

  #isStuck({ member, progressMark }: Seat): boolean {
    return (
      member.lane.length > 0 && this.#collected - progressMark > STUCK_AFTER_RUNS * this.crew.seats.length
    );
  }

  /** Each run goes to the member with the least to do, so runs start in about the order they came. */
  #deal(): void {
    for (let run = this.#queue.first; run !== undefined; run = this.#queue.first) {
      let best: Member | undefined;
      for (const seat of this.crew.seats) {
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
    const hasFree = this.crew.seats.some(isFree);
    for (const seat of this.crew.seats) {
      const { lane, phase } = seat.member;
      if (lane.length < 2 || phase !== "serving" || !(hasFree || this.#isStuck(seat))) continue;
      const next = lane.at(1);
      // A run that waits for its own load gains nothing from a member that would have to load it too.
      const isReady = (other: Seat): boolean => isFree(other) && other.member.loads.isWarm(next.task);
      const stays =
        lane.first?.sponsor === next &&
        (next.home !== undefined || (hasFree && !this.crew.seats.some(isReady)));
      seat.member.recall(stays ? 2 : 1);
    }
    return this.#queue.length > queued;
  }

  /** Spinning pays if a core is free, or if each run has to wait for an empty lane and so for a wake-up. */
  #maySpin(): boolean {
    if (this.#queue.first?.settings.transfer !== undefined) return true;
    let working = 0;
    for (const { member } of this.crew.seats) if (member.lane.length > 0) working++;
    return working < this.#cores;
  }
}
