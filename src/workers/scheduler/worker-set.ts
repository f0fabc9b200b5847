import { after, type Cancel, nowMs } from "../../internal/platform/clock.ts";
import { detached } from "../../internal/platform/context.ts";
import { Member, type MemberOwner, type MemberSettings } from "./worker-handle.ts";

/** How a pool behaves. */
export interface CrewSettings extends MemberSettings {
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
export interface Seat {
  readonly member: Member;
  /** The pool's count of completed runs when the member last finished one, or was idle. */
  progressMark: number;
  /** How many runs the member had been dealt when its idle timer was last set going. */
  restedAfter: number;
  idleTimer: Cancel | undefined;
}

/** How long a pool makes do with the members that it has, after one has failed to start. */
const RETRY_START_MS = 1000;

/** A pool's threads or processes: when they start and when they end. */
export class Crew {
  seats: readonly Seat[] = [];
  /** From then on, members end as soon as the work does. */
  isEnding = false;
  readonly #owner: MemberOwner;
  readonly #settings: CrewSettings;
  /** Falls below the setting while members fail to start, so that they are not tried in a loop. */
  #maxMembers: number;
  #retryAtMs = 0;
  /** From such a failure until some run finishes, the minimum is not kept up. */
  #isFailing = false;
  #completedByExited = 0;
  #restarts = 0;

  constructor(owner: MemberOwner, settings: CrewSettings) {
    this.#owner = owner;
    this.#settings = settings;
    this.#maxMembers = settings.maxMembers;
  }

  /** The members that will take more tasks, after starting some if there are fewer than `count`. */
  alive(count = 0): Member[] {
    const alive = (): Member[] => this.seats.map(({ member }) => member).filter(({ isAlive }) => isAlive);
    while (alive().length < count && this.seats.length < this.#settings.maxMembers) this.#seat();
    return alive();
  }

  /** What the pool is doing, given how many runs no member has. */
  stats(queued: number): WorkerPoolStats {
    return {
      threads: this.seats.length,
      busyThreads: this.#sum(({ lane, phase }) => Number(lane.awaited > 0 && phase !== "retired")),
      queued: queued + this.#sum(({ backlog }) => Math.max(0, backlog)),
      completed: this.#completedByExited + this.#sum(({ completed }) => completed),
      restarts: this.#restarts,
    };
  }

  /** Starts a member for each run that waits, within the limits. */
  grow(queued: number): void {
    const { minMembers, maxMembers, onError } = this.#settings;
    if (this.seats.length >= maxMembers) return;
    if (this.#maxMembers < maxMembers && nowMs() >= this.#retryAtMs) this.#maxMembers = maxMembers;
    let waiting = queued;
    for (const { member } of this.seats) waiting += member.backlog;
    const least = this.isEnding || this.#isFailing ? 0 : minMembers;
    const wanted = Math.min(Math.max(this.seats.length + waiting, least), this.#maxMembers);
    try {
      while (this.seats.length < wanted) this.#seat();
    } catch (error) {
      if (waiting <= 0) queueMicrotask(() => onError(error as Error));
      this.#startFailed(error);
    }
  }

  /** Notes that a run has finished, so members can start. */
  succeeded(): void {
    this.#isFailing = false;
  }

  /** Ends a member that nobody waits for: now if it is used up or all is over, and else if it stays idle. */
  rest(seat: Seat, queued: number): void {
    const { member } = seat;
    const { idleMs, minMembers } = this.#settings;
    const isAtWork = ({ isBusy, phase }: Member): number => Number(isBusy && phase === "serving");
    if (!member.isAlive || (this.isEnding && queued + this.#sum(isAtWork) === 0)) {
      member.retire();
    } else if (idleMs !== Infinity && member.lane.length === 0 && seat.restedAfter !== member.dealt) {
      seat.restedAfter = member.dealt;
      seat.idleTimer?.();
      const retire = (): void => {
        if (member.isOpen && member.lane.length === 0 && this.alive().length > minMembers) member.retire();
      };
      seat.idleTimer = after(idleMs, retire, { keepsAlive: false });
    }
  }

  /** Notes that a member is gone. */
  remove(member: Member, startFailure: Error | undefined): void {
    this.seats.find((seat) => seat.member === member)?.idleTimer?.();
    this.seats = this.seats.filter((seat) => seat.member !== member);
    this.#completedByExited += member.completed;
    if (startFailure !== undefined) this.#startFailed(startFailure);
    else if (member.phase !== "retired") this.#restarts++;
  }

  #seat(): void {
    const member = detached(() => new Member(this.#owner, this.#settings));
    this.seats = [...this.seats, { member, progressMark: Infinity, restedAfter: -1, idleTimer: undefined }];
  }

  /** Makes do with the members that there are. With none, the waiting runs fail; later ones try again. */
  #startFailed(error: unknown): void {
    this.#maxMembers = this.seats.length || this.#settings.maxMembers;
    this.#retryAtMs = nowMs() + RETRY_START_MS;
    this.#isFailing = true;
    if (this.seats.length === 0) this.#owner.rejectQueued(error, () => true);
  }

  #sum(count: (member: Member) => number): number {
    return this.seats.reduce((total, { member }) => total + count(member), 0);
  }
}
