import { after, nowMs } from "../../platform/clock.ts";
import { detached } from "../../platform/context.ts";
import { DEATHS_TO_GIVE_UP } from "./worker-death.ts";
import { WorkerHandle } from "./worker-handle.ts";
import type { Exit, WorkerOwner, WorkerSettings } from "./worker-owner.ts";

/** How a pool behaves. */
export interface PoolSettings extends WorkerSettings {
  readonly maxWorkers: number;
  readonly minWorkers: number;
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
  /**
   * Threads that crashed, or were ended to stop a task. Each is replaced when there is work for it. A thread that
   * fails to start is not counted, nor is one whose death makes the pool give up on loading a task.
   */
  restarts: number;
}

/** After a worker has failed to start, the pool uses only the others for this long. */
const RETRY_START_MS = 1000;

/** A pool's workers: when they start and when they end. */
export class WorkerSet {
  all: readonly WorkerHandle[] = [];
  /** Once this is set, workers end as soon as the work does. */
  isEnding = false;
  readonly #owner: WorkerOwner<WorkerHandle>;
  readonly #settings: PoolSettings;
  /** Falls below the setting while workers fail to start, so that they are not tried in a loop. */
  #maxWorkers: number;
  #retryAtMs = 0;
  /** Since a job last finished. */
  #failedStarts = 0;
  #completedByExited = 0;
  #restarts = 0;

  constructor(owner: WorkerOwner<WorkerHandle>, settings: PoolSettings) {
    this.#owner = owner;
    this.#settings = settings;
    this.#maxWorkers = settings.maxWorkers;
  }

  /**
   * The workers that will take more runs, after starting some if there are fewer than `least`. If there is no room
   * to start them yet, workers that are about to end stand for their replacements.
   */
  each(least: number): WorkerHandle[] {
    while (this.#alive().length < least && this.all.length < this.#settings.maxWorkers) this.#start();
    const alive = this.#alive();
    const ending = this.all.filter(({ isAlive }) => !isAlive);
    return [...alive, ...ending].slice(0, Math.max(least, alive.length));
  }

  /** What the pool is doing, given how many jobs are in its own queue. */
  stats(queued: number): WorkerPoolStats {
    return {
      threads: this.all.length,
      busyThreads: this.#sum(({ inFlight, phase }) => Number(inFlight.awaited > 0 && phase !== "retired")),
      queued: queued + this.#sum(({ backlog }) => Math.max(0, backlog)),
      completed: this.#completedByExited + this.#sum(({ completed }) => completed),
      restarts: this.#restarts,
    };
  }

  /** Starts a worker for each job that waits, within the limits. */
  grow(queued: number): void {
    const { minWorkers, maxWorkers, onError } = this.#settings;
    if (this.all.length >= maxWorkers) return;
    if (this.#maxWorkers < maxWorkers && nowMs() >= this.#retryAtMs) this.#maxWorkers = maxWorkers;
    let waiting = queued;
    for (const worker of this.all) waiting += worker.backlog;
    const least = this.isEnding || !this.#mayKeepMinimum() ? 0 : minWorkers;
    const wanted = Math.min(Math.max(this.all.length + waiting, least), this.#maxWorkers);
    try {
      while (this.all.length < wanted) this.#start();
    } catch (error) {
      if (waiting <= 0) queueMicrotask(() => onError(error as Error));
      // No worker was lost to an accident: the system refused to make one.
      this.#startFailed(error, DEATHS_TO_GIVE_UP);
    }
  }

  /** Notes that a job has finished, which shows that workers can start. */
  succeeded(): void {
    this.#failedStarts = 0;
  }

  /** Retires a worker that nobody waits for: now if it is used up or the pool is ending, or else after `idleMs`. */
  retireWhenIdle(worker: WorkerHandle, queued: number): void {
    const { idleMs, minWorkers } = this.#settings;
    const isAtWork = ({ isBusy, phase }: WorkerHandle): number => Number(isBusy && phase === "serving");
    if (!worker.isAlive || (this.isEnding && queued + this.#sum(isAtWork) === 0)) {
      worker.retire();
    } else if (
      idleMs !== Infinity &&
      worker.inFlight.length === 0 &&
      worker.idleTimer?.sent !== worker.sent
    ) {
      const retire = (): void => {
        // The timer is set again when a stream finishes.
        if (worker.endpoint.streams?.isEmpty === false) worker.idleTimer = undefined;
        else if (worker.isAvailable && worker.inFlight.length === 0 && this.#alive().length > minWorkers)
          worker.retire();
      };
      worker.idleTimer?.cancel();
      worker.idleTimer = { cancel: after(idleMs, retire, { keepsAlive: false }), sent: worker.sent };
    }
  }

  /** Notes that a worker is gone. */
  remove(worker: WorkerHandle, { startFailure, isRestart, forReplacement }: Exit): void {
    this.all = this.all.filter((other) => other !== worker);
    this.#completedByExited += worker.completed;
    if (startFailure !== undefined) this.#startFailed(startFailure, 1);
    if (isRestart) this.#restarts++;
    // Its place can also go to the replacement of another worker, whose last task may take long.
    let jobs = forReplacement;
    for (const other of this.all) if (jobs.length === 0) jobs = other.takeForReplacement();
    if (jobs.length === 0) return;
    try {
      const replacement = this.#start();
      for (const job of jobs) replacement.pin(job);
    } catch (error) {
      for (const job of jobs) job.reject(error);
    }
  }

  #alive(): WorkerHandle[] {
    return this.all.filter(({ isAlive }) => isAlive);
  }

  #start(): WorkerHandle {
    const worker = detached(() => new WorkerHandle(this.#owner, this.#settings));
    this.all = [...this.all, worker];
    return worker;
  }

  /** After a failed start, only waiting work starts workers: for a while, or for good if it happens again. */
  #mayKeepMinimum(): boolean {
    return this.#failedStarts === 0 || (this.#failedStarts < DEATHS_TO_GIVE_UP && nowMs() >= this.#retryAtMs);
  }

  /** Goes on with the workers that there are. If none can start, the waiting jobs fail, and later ones try again. */
  #startFailed(error: unknown, count: number): void {
    this.#failedStarts += count;
    this.#maxWorkers = this.all.length || this.#settings.maxWorkers;
    this.#retryAtMs = nowMs() + RETRY_START_MS;
    if (this.#failedStarts < DEATHS_TO_GIVE_UP)
      detached(() => after(RETRY_START_MS + 5, () => this.#owner.changed(), { keepsAlive: false }));
    else if (this.all.length === 0) this.#owner.rejectQueued(error, () => true);
  }

  #sum(count: (worker: WorkerHandle) => number): number {
    return this.all.reduce((total, worker) => total + count(worker), 0);
  }
}
