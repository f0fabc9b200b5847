import { watchAbort } from "../../calls/abort.ts";
import { List } from "../../core/list.ts";
import { after, afterTurn, type Cancel, nowMs } from "../../platform/clock.ts";
import { builtin } from "../../platform/node.ts";
import { Flag, SLOTS, SPIN_MS } from "./protocol.ts";
import type { Run } from "./run.ts";
import { Thread, type ThreadOwner, type ThreadSettings } from "./thread.ts";

/** How a pool behaves. */
export interface SchedulerSettings extends ThreadSettings {
  readonly threads: number;
  readonly idleMs: number;
}

/** What a worker pool is doing. */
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

/** A thread, with what the scheduler has noticed about it. */
interface Seat {
  readonly thread: Thread;
  /** The pool's count of completed runs when the thread last finished one, or was idle. */
  progressMark: number;
  /** How many runs the thread had been dealt when its idle timer was last set going. */
  restedAfter: number;
  idleTimer: Cancel | undefined;
}

/** A thread counts as stuck once the others have finished this many runs for each of them to its none. */
const STUCK_AFTER_RUNS = SLOTS;

/** A thread can start on this many runs while the rest of a long burst is dealt. */
const WAKE_EVERY_RUNS = SLOTS / 2;

/** Decides which thread gets which run, and when threads start and end. */
export class Scheduler implements ThreadOwner {
  readonly #settings: SchedulerSettings;
  readonly #cores = builtin("os").availableParallelism();
  readonly #queue = new List<Run>();
  #seats: Seat[] = [];
  /** Falls below `threads` while threads fail to start, so that they are not tried in a loop. */
  #maxThreads: number;
  #collected = 0;
  #completedByExited = 0;
  #restarts = 0;
  #isTurnDue = false;
  #isDealing = false;
  #isPolling = false;
  #pollUntilMs = 0;
  #onEnded: (() => void) | undefined;

  constructor(settings: SchedulerSettings) {
    this.#settings = settings;
    this.#maxThreads = settings.threads;
  }

  /** Accepts a run. It is dealt in a microtask, with all others of the same burst. */
  submit(run: Run): void {
    const { signal } = run.settings;
    if (signal !== undefined) run.unwatch = watchAbort(signal, (reason) => this.#abort(run, reason));
    this.#queue.push(run);
    this.changed();
  }

  /** Finishes the accepted runs, then ends the threads. */
  end(): Promise<void> {
    return new Promise((resolve) => {
      this.#onEnded = resolve;
      this.changed();
    });
  }

  /** What the pool is doing. */
  stats(): WorkerPoolStats {
    const sum = (count: (thread: Thread) => number): number =>
      this.#seats.reduce((total, { thread }) => total + count(thread), 0);
    return {
      threads: this.#seats.length,
      busyThreads: this.#busyThreads(),
      queued: this.#queue.length + sum(({ lane }) => Math.max(0, lane.length - 1)),
      completed: this.#completedByExited + sum(({ completed }) => completed),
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

  rejectQueued(error: unknown, module?: string): void {
    for (const run of this.#queue) {
      if (module !== undefined && run.task.module !== module) continue;
      this.#queue.remove(run);
      run.reject(error);
    }
  }

  exited(thread: Thread, startFailure: Error | undefined): void {
    this.#seats.find((seat) => seat.thread === thread)?.idleTimer?.();
    this.#seats = this.#seats.filter((seat) => seat.thread !== thread);
    this.#completedByExited += thread.completed;
    if (startFailure !== undefined) this.#startFailed(startFailure);
    else if (thread.phase !== "retired") this.#restarts++;
    this.changed();
  }

  #abort(run: Run, reason: unknown): void {
    if (run.isSettled) return;
    // Cloning runs an input's getters, and one may abort a run while the lanes are in mid-change.
    if (this.#isDealing) {
      void Promise.resolve().then(() => this.#abort(run, reason));
      return;
    }
    if (run.thread !== undefined) {
      run.thread.abort(run, reason);
      return;
    }
    this.#queue.remove(run);
    run.reject(reason);
    this.changed();
  }

  readonly #dueTurn = (): void => {
    this.#isTurnDue = false;
    this.#turn();
  };

  /** Hands out work, then arranges to hear of its end. */
  #turn(): void {
    this.#isDealing = true;
    this.#deal();
    if (this.#recallFromSlow()) this.#deal();
    this.#isDealing = false;
    this.#grow();
    const busy = this.#busyThreads();
    const hasFreeCore = busy < this.#cores;
    for (const seat of this.#seats) {
      seat.thread.wake(hasFreeCore);
      if (seat.thread.phase === "ready" && seat.thread.lane.length === 0) this.#rest(seat);
    }
    if (this.#seats.length === 0 && this.#queue.length === 0) this.#onEnded?.();
    if (busy === 0) return;
    this.#pollUntilMs = hasFreeCore ? nowMs() + SPIN_MS : 0;
    if (!this.#isPolling) this.#pollSoon();
  }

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
      for (const { thread } of this.#seats) thread.lane.ring.flags.set(Flag.POOL_ASLEEP, true);
      if (this.#collect()) this.#turn();
    }
  };

  #collect(): boolean {
    const before = this.#collected;
    for (const seat of this.#seats) {
      const count = seat.thread.collect();
      this.#collected += count;
      if (count > 0 || seat.thread.lane.length === 0) seat.progressMark = this.#collected;
    }
    return this.#collected > before;
  }

  #isStuck({ thread, progressMark }: Seat): boolean {
    return thread.lane.length > 0 && this.#collected - progressMark > STUCK_AFTER_RUNS * this.#seats.length;
  }

  /** Each run goes to the thread with the least to do, so runs start in about the order they came. */
  #deal(): void {
    const queue = this.#queue;
    for (let run = queue.first; run !== undefined; run = queue.first) {
      let best: Thread | undefined;
      for (const seat of this.#seats) {
        const { thread } = seat;
        const isBetter = best === undefined || thread.lane.length < best.lane.length;
        if (isBetter && thread.isOpen && !this.#isStuck(seat)) best = thread;
      }
      if (best === undefined) return;
      try {
        if (!best.deal(run)) return;
      } catch (error) {
        run.reject(error);
      }
      queue.remove(run);
      if (best.lane.length % WAKE_EVERY_RUNS === 0) best.wake(false);
    }
  }

  /** Takes back the runs that wait behind a stuck thread, or behind any while another is idle. */
  #recallFromSlow(): boolean {
    const queued = this.#queue.length;
    let busiest: Thread | undefined;
    let hasIdle = false;
    for (const seat of this.#seats) {
      const { thread } = seat;
      if (this.#isStuck(seat)) thread.recall(1);
      if (thread.lane.length > (busiest?.lane.length ?? 1)) busiest = thread;
      hasIdle ||= thread.isOpen && thread.lane.length === 0;
    }
    if (hasIdle && busiest !== undefined) for (const { thread } of this.#seats) thread.recall(1);
    return this.#queue.length > queued;
  }

  /** Starts a thread for each run that waits, up to the limit. */
  #grow(): void {
    if (this.#seats.length >= this.#maxThreads) return;
    let waiting = this.#queue.length;
    for (const { thread } of this.#seats) {
      waiting += thread.phase === "starting" ? -1 : Math.max(0, thread.lane.length - 1);
    }
    for (; waiting > 0 && this.#seats.length < this.#maxThreads; waiting--) {
      try {
        const thread = new Thread(this, this.#settings);
        this.#seats.push({ thread, progressMark: this.#collected, restedAfter: -1, idleTimer: undefined });
      } catch (error) {
        this.#startFailed(error);
        return;
      }
    }
  }

  /** Makes do with the threads that there are. With none, the waiting runs fail; later ones try again. */
  #startFailed(error: unknown): void {
    this.#maxThreads = this.#seats.length || this.#settings.threads;
    if (this.#seats.length === 0) this.rejectQueued(error);
  }

  /** Ends an idle thread now if the pool is ending, and otherwise if it stays idle. */
  #rest(seat: Seat): void {
    const { thread } = seat;
    const { idleMs, threads } = this.#settings;
    if (this.#onEnded !== undefined) {
      if (this.#queue.length === 0 && this.#busyThreads() === 0) thread.retire();
    } else if (idleMs !== Infinity && seat.restedAfter !== thread.dealt) {
      seat.restedAfter = thread.dealt;
      seat.idleTimer?.();
      seat.idleTimer = after(
        idleMs,
        () => {
          if (thread.phase !== "ready" || thread.lane.length > 0) return;
          this.#maxThreads = threads;
          thread.retire();
        },
        { keepsAlive: false },
      );
    }
  }

  #busyThreads(): number {
    let busy = 0;
    for (const { thread } of this.#seats) if (thread.lane.length > 0) busy++;
    return busy;
  }
}
