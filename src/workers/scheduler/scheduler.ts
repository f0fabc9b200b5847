import { watchAbort } from "../../internal/calls/abort.ts";
import { PriorityList } from "../../internal/priority-list.ts";
import { afterTurn, nowMs } from "../../platform/clock.ts";
import { detached } from "../../platform/context.ts";
import { builtin } from "../../platform/node.ts";
import { SLOTS, SPIN_MS } from "../slots.ts";
import { type Job, runBehind } from "./job.ts";
import { Priorities } from "./priorities.ts";
import type { WorkerHandle } from "./worker-handle.ts";
import type { Exit, WorkerOwner } from "./worker-owner.ts";
import { type PoolSettings, type WorkerPoolStats, WorkerSet } from "./worker-set.ts";

/** A worker counts as stuck once the others have each finished this many jobs while it has finished none. */
const STUCK_AFTER_JOBS = SLOTS;

/** A worker can start on this many jobs while the rest of a long burst is still being assigned. */
const WAKE_EVERY_JOBS = SLOTS / 2;

/** Runs that come this soon after each other are a burst: no worker could have answered in between. */
const BURST_GAP_MS = 0.005;

/** Ties a job to one worker. */
export interface Pin {
  readonly worker: WorkerHandle;
  readonly orReplacement: boolean;
}

function isFree(worker: WorkerHandle): boolean {
  return worker.inFlight.length === 0 && worker.isAvailable;
}

function hasNoBacklog(worker: WorkerHandle): boolean {
  return worker.isIdle || worker.backlog <= 0;
}

/**
 * Decides which worker gets which job. Jobs are sent ahead, so that a burst does not wait for round trips,
 * and are recalled when another worker could start them sooner.
 */
export class Scheduler implements WorkerOwner<WorkerHandle> {
  readonly workers: WorkerSet;
  readonly #cores = builtin("os").availableParallelism();
  readonly #queue = new PriorityList<Job>();
  #priorities: Priorities | undefined;
  #accepted = 0;
  #collected = 0;
  #isPassDue = false;
  #isAssigning = false;
  #isPolling = false;
  #pollUntilMs = 0;
  #burstUntilMs = 0;
  #onEnded: (() => void) | undefined;

  constructor(settings: PoolSettings) {
    this.workers = new WorkerSet(this, settings);
    if (settings.minWorkers === 0) return;
    this.workers.grow(0);
    this.changed();
  }

  /** Accepts a job. An idle worker gets it now. Otherwise it is assigned in a microtask, with its burst. */
  submit(job: Job, pin?: Pin): void {
    const { signal, priority } = job.settings;
    job.sequence = this.#accepted++;
    if (priority !== 0) this.#priorities ??= new Priorities(this.#queue);
    if (signal !== undefined) job.unwatch = watchAbort(signal, (reason) => this.abort(job, reason));
    job.goesToReplacement = pin?.orReplacement === true;
    if (pin === undefined) this.#queue.push(job);
    else pin.worker.pin(job);
    const isAlone = pin === undefined && this.#queue.length === 1 && !this.#isAssigning;
    if (!(isAlone && this.#startAtOnce(job))) this.changed();
    if (this.#accepted % WAKE_EVERY_JOBS === 0 && this.#queue.length >= WAKE_EVERY_JOBS / 2)
      this.#assignEarly();
  }

  /** Finishes the accepted jobs, then ends the workers. */
  end(): Promise<void> {
    return new Promise((resolve) => {
      this.#onEnded = resolve;
      this.workers.isEnding = true;
      this.changed();
    });
  }

  /** What the pool is doing. */
  stats(): WorkerPoolStats {
    return this.workers.stats(this.#queue.length);
  }

  changed(): void {
    if (this.#isPassDue) return;
    this.#isPassDue = true;
    void Promise.resolve().then(this.#duePass);
  }

  valuesArrived(): void {
    if (this.#maySpin()) this.#pollUntilMs = nowMs() + SPIN_MS;
  }

  requeue(job: Job): void {
    this.#queue.unshift(job);
    this.#priorities?.requeued(job);
  }

  rejectQueued(error: unknown, matches: (job: Job) => boolean): void {
    for (const job of this.#queue) if (matches(job)) this.rejectIfQueued(job, error);
  }

  rejectIfQueued(job: Job, error: unknown): void {
    if (job.isSettled || job.worker !== undefined || job.pinnedTo !== undefined) return;
    this.#queue.remove(job);
    job.reject(error);
  }

  exited(worker: WorkerHandle, exit: Exit): void {
    this.workers.remove(worker, exit);
    this.changed();
  }

  /** Stops a job, wherever it has got to, and rejects it with `reason`. */
  abort(job: Job, reason: unknown): void {
    if (job.isSettled) return;
    // Cloning calls an input's getters, and one of them may abort a run in the middle of an assignment.
    if (this.#isAssigning) {
      void Promise.resolve().then(() => this.abort(job, reason));
      return;
    }
    const holder = job.worker ?? job.pinnedTo;
    if (holder !== undefined) holder.abort(job, reason);
    else this.rejectIfQueued(job, reason);
    // A load may hang too. It has no signal of its own, so it is aborted with the run that waits for it.
    for (const worker of this.workers.all) {
      if (holder !== undefined && holder !== worker) continue;
      const orphan = holder === worker && worker.hasOrphanedLoad ? worker.inFlight.first : undefined;
      const load = worker.tasks.loadAheadOf(job) ?? orphan;
      if (load !== undefined) worker.abort(load, reason);
    }
    this.changed();
  }

  /** The caller may not yield for a long time. Within a burst, only a worker with no jobs is worth a wake-up. */
  #startAtOnce(job: Job): boolean {
    this.workers.grow(this.#queue.length);
    const isBurst = nowMs() < this.#burstUntilMs;
    let best: WorkerHandle | undefined;
    let leastCost = Infinity;
    for (const worker of this.workers.all) {
      if (!worker.isAvailable || (isBurst && worker.inFlight.length > 0)) continue;
      const cost =
        (worker.isIdle ? 0 : 2 * worker.inFlight.length) + (worker.tasks.isLoaded(job.task) ? 0 : 1);
      if (cost < leastCost) best = worker;
      leastCost = Math.min(cost, leastCost);
    }
    if (best === undefined || job.isSettled) return false;
    // Where there are priorities, only a whole pass can tell whether it may wait behind other jobs.
    if (this.#priorities !== undefined && !(best.isIdle && this.workers.all.every(hasNoBacklog)))
      return false;
    this.#isAssigning = true;
    const isAssigned = this.#assignTo(best, job) && !job.isSettled;
    this.#isAssigning = false;
    const maySpin = this.#maySpin();
    best.wake(maySpin, this.#queue.length > 0);
    const atMs = nowMs();
    this.#burstUntilMs = atMs + BURST_GAP_MS;
    this.#pollUntilMs = maySpin ? atMs + SPIN_MS : 0;
    if (!this.#isPolling) detached(this.#pollSoon);
    return isAssigned;
  }

  /** Lets the workers start on a long burst while the caller is still making it, unless priorities could reorder it. */
  #assignEarly(): void {
    if (this.#isAssigning || this.#priorities !== undefined) return;
    this.#isAssigning = true;
    this.#assignQueued();
    this.#isAssigning = false;
  }

  /** Detached, because the timers of a pass outlive the request that happened to cause it. */
  readonly #duePass = (): void => {
    this.#isPassDue = false;
    detached(this.#pass);
  };

  /** Hands out work, then arranges to hear of its end. */
  readonly #pass = (): void => {
    const { workers } = this;
    workers.grow(this.#queue.length);
    this.#isAssigning = true;
    if (this.#priorities !== undefined) {
      this.#priorities.preempt(workers.all);
      // Ahead of the pinned jobs, for what has a higher priority than those.
      if (workers.all.some(({ pinnedPriority }) => pinnedPriority > -Infinity)) this.#assignQueued();
    }
    for (const worker of workers.all) worker.assignPinned();
    this.#assignQueued();
    if (this.#recallFromSlow()) this.#assignQueued();
    this.#isAssigning = false;
    const maySpin = this.#maySpin();
    let isAnyAtWork = false;
    for (const worker of workers.all) {
      if (worker.phase === "serving" && !worker.isBusy) workers.retireWhenIdle(worker, this.#queue.length);
      worker.wake(maySpin, this.#queue.length > 0);
      isAnyAtWork ||= worker.inFlight.length > 0;
    }
    if (workers.all.length === 0 && this.#queue.length === 0) this.#onEnded?.();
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
      this.#pass();
    } else if (nowMs() < this.#pollUntilMs) {
      this.#pollSoon();
    } else {
      for (const worker of this.workers.all) worker.endpoint.listen();
      if (this.#collect()) this.#pass();
    }
  };

  #collect(): boolean {
    const before = this.#collected;
    for (const worker of this.workers.all) {
      const count = worker.collect();
      this.#collected += count;
      const isStalled = count === 0 && worker.inFlight.length > 0;
      worker.progressMark = isStalled ? Math.min(worker.progressMark, this.#collected) : this.#collected;
    }
    if (this.#collected === before) return false;
    this.workers.succeeded();
    this.#priorities?.progressed();
    return true;
  }

  #isStuck({ inFlight, progressMark }: WorkerHandle): boolean {
    return inFlight.length > 0 && this.#collected - progressMark > STUCK_AFTER_JOBS * this.workers.all.length;
  }

  /** Each job goes to the worker with the least to do, so jobs start in about the order in which they came. */
  #assignQueued(): void {
    const priorities = this.#priorities;
    if (this.#queue.length > 0) priorities?.prepare(this.workers.all);
    for (let job = this.#queue.first; job !== undefined; job = this.#queue.first) {
      let best: WorkerHandle | undefined;
      for (const worker of this.workers.all) {
        const { length } = worker.inFlight;
        const lead = best === undefined ? 1 : best.inFlight.length - length;
        const isBetter = lead > 0 || (lead === 0 && length < 2 && !best?.tasks.isLoaded(job.task));
        if (isBetter && worker.canTake(job) && !this.#isStuck(worker)) best = worker;
      }
      if (best === undefined || priorities?.allows(job, best) === false) return;
      const wasEmpty = best.inFlight.length === 0;
      // An empty worker that turns a job down has begun to load its task, and the next worker may have that.
      if (!this.#assignTo(best, job) && !wasEmpty) return;
      priorities?.assigned(best);
      if (best.inFlight.length % WAKE_EVERY_JOBS === 0) best.wake(false, true);
    }
  }

  /** Returns whether the job has left the queue. */
  #assignTo(worker: WorkerHandle, job: Job): boolean {
    try {
      if (!worker.assign(job)) return false;
    } catch (error) {
      job.reject(error);
    }
    this.#queue.remove(job);
    return true;
  }

  /** Recalls the jobs that wait behind a stuck worker, or behind any worker while another is free. */
  #recallFromSlow(): boolean {
    const { all } = this.workers;
    const queued = this.#queue.length;
    const hasFree = all.some(isFree);
    for (const worker of all) {
      const { inFlight, phase } = worker;
      if (inFlight.length < 2 || phase !== "serving" || !(hasFree || this.#isStuck(worker))) continue;
      const next = inFlight.at(1);
      // A run that waits for its own load gains nothing from a worker that would have to load it too.
      const isReady = (other: WorkerHandle): boolean => isFree(other) && other.tasks.isLoaded(next.task);
      const stays =
        runBehind(inFlight.first) === next &&
        (next.pinnedTo !== undefined || (hasFree && !all.some(isReady)));
      worker.recall(stays ? 2 : 1);
    }
    return this.#queue.length > queued;
  }

  /** Busy-waiting pays if a core is free, or if each job has to wait for an empty worker and so for a wake-up. */
  #maySpin(): boolean {
    if (this.#queue.first?.settings.transfer !== undefined) return true;
    let working = 0;
    for (const worker of this.workers.all) if (worker.inFlight.length > 0) working++;
    return working < this.#cores;
  }
}
