import { PriorityList } from "../../internal/priority-list.ts";
import { decodeThrow, type EncodedThrow } from "../../internal/serialize/error-codec.ts";
import type { Cancel } from "../../platform/clock.ts";
import { Kind } from "../job-header.ts";
import { SLOTS } from "../slots.ts";
import { closeJob, killAfterGrace } from "./deadlines.ts";
import { InFlightJobs } from "./in-flight-jobs.ts";
import { type Job, type JobHolder, needsEmptyWorker, OMITTED, type Run, runBehind } from "./job.ts";
import { LoadedTasks } from "./loaded-tasks.ts";
import { type Death, type EndpointOwner, type PoolEndpoint, Stage } from "./pool-endpoint.ts";
import type { RunObserver } from "./run-observer.ts";
import { Watchdog } from "./watchdog.ts";
import { settleAfterDeath } from "./worker-death.ts";
import type { WorkerOwner, WorkerSettings } from "./worker-owner.ts";

/** How much input may be cloned ahead for a busy worker. Larger inputs wait for an idle one. */
const MAX_PARCEL_BYTES = 1024 * 1024;

/** One thread or process as its pool sees it: its life, and what becomes of the jobs that it is assigned. */
export class WorkerHandle implements JobHolder, EndpointOwner {
  readonly inFlight: InFlightJobs = new InFlightJobs();
  readonly tasks = new LoadedTasks();
  readonly endpoint: PoolEndpoint;
  /** A `retired` worker was ended while idle. A `killed` one was ended to stop a task. */
  phase: "serving" | "retired" | "killed" = "serving";
  /** Runs that it has finished. */
  completed = 0;
  /** Jobs that it has been sent, recalled ones included. */
  sent = 0;
  /** The scheduler's count of finished jobs when this worker last finished one, or was idle. */
  progressMark = Infinity;
  /** The timer that retires it, and the value of `sent` when that was set. */
  idleTimer: { readonly cancel: Cancel; readonly sent: number } | undefined;
  readonly #owner: WorkerOwner<WorkerHandle>;
  readonly #settings: WorkerSettings;
  readonly #watchdog: Watchdog;
  /** Jobs for this worker alone. They wait here until nothing is in flight. */
  readonly #pinned = new PriorityList<Job>();
  /** Aborted jobs that have been neither recalled nor told to stop yet. */
  readonly #aborted: Job[] = [];
  /** It is `-Infinity` once the worker has asked to be replaced. */
  #runsLeft: number;
  #isRecalling = false;
  /** A job has been told to stop. Nothing may wait behind it, since the worker may have to be killed. */
  #isStopping = false;
  #hasAnswered = false;
  #keepsAlive: boolean | undefined;

  constructor(owner: WorkerOwner<WorkerHandle>, settings: WorkerSettings) {
    this.#owner = owner;
    this.#settings = settings;
    this.#runsLeft = settings.recycleAfter;
    this.endpoint = settings.transport.connect(this);
    this.#watchdog = new Watchdog(this.inFlight, this.endpoint);
  }

  /** Whether it will take more runs, now or later. */
  get isAlive(): boolean {
    return this.phase === "serving" && this.#runsLeft > 0;
  }

  /** Whether it can be assigned any job from the queue now. */
  get isAvailable(): boolean {
    return this.#pinned.length === 0 && this.#hasRoom();
  }

  /** The priority of the next pinned job, or `-Infinity` if there is none. */
  get pinnedPriority(): number {
    return this.#pinned.first?.priority ?? -Infinity;
  }

  /** Whether it can be assigned this job from the queue now. */
  canTake(job: Job): boolean {
    return (this.#pinned.length === 0 || job.priority > this.pinnedPriority) && this.#hasRoom();
  }

  /** Only one job waits behind a load, and none behind a generator. */
  #hasRoom(): boolean {
    const { inFlight } = this;
    if (!this.isAlive || this.#isStopping || this.#isRecalling) return false;
    if (inFlight.length >= SLOTS - 1) return false;
    const { first } = inFlight;
    return inFlight.awaited === 0 || (first?.kind === Kind.RUN && first.settings.channel === undefined);
  }

  /** Whether somebody waits for it. */
  get isBusy(): boolean {
    const hasPinned = this.isAlive && this.#pinned.length > 0;
    return this.inFlight.awaited > 0 || hasPinned || this.#isRecalling || this.#isStopping;
  }

  /** Whether it has finished all that it was sent, collected or not. */
  get isIdle(): boolean {
    const { inFlight } = this;
    return inFlight.length === 0 || this.endpoint.stageOf(inFlight.at(inFlight.length - 1)) === Stage.DONE;
  }

  /** Whether it is loading a task for a run that has since settled or moved to another worker. */
  get hasOrphanedLoad(): boolean {
    const run = runBehind(this.inFlight.first);
    return run !== undefined && (run.isSettled || (run.worker ?? this) !== this);
  }

  /** How many of its jobs wait behind other work; -1 if it could start one more. */
  get backlog(): number {
    const { awaited } = this.inFlight;
    if (this.hasOrphanedLoad) return awaited;
    return awaited === 0 && !this.isAvailable ? 0 : awaited - 1;
  }

  /**
   * Sends a job, with a load ahead of it if its task is new here. `false` means that it must wait until less is
   * in flight. The worker may not notice before `wake`.
   *
   * @throws When the input cannot cross.
   */
  assign(job: Job): boolean {
    const { inFlight, tasks } = this;
    const isFirst = inFlight.length === 0;
    const mustBeFirst = needsEmptyWorker(job);
    if (mustBeFirst && !isFirst) return false;
    tasks.mayHaveOpened ||= job.task?.hasUses === true;
    if (job.kind === Kind.RUN && !tasks.has(job.task)) {
      const load = tasks.newLoadFor(job, (error) => this.#owner.rejectIfQueued(job, error));
      if (!this.#send(load, Infinity)) return false;
      tasks.loading(load);
      if (mustBeFirst) return false;
    }
    if (!this.#send(job, isFirst ? Infinity : MAX_PARCEL_BYTES - inFlight.parcelBytes)) return false;
    if (job.kind === Kind.RUN) this.#runsLeft--;
    const { timeoutMs } = job.settings.limits;
    if (timeoutMs !== Infinity) this.#watchdog.watch(timeoutMs);
    return true;
  }

  /** Accepts a job that no other worker may have. */
  pin(job: Job): void {
    job.pinnedTo = this;
    this.#pinned.push(job);
  }

  /** If it will take no more runs, gives up the pinned jobs that wait for a worker in its place. */
  takeForReplacement(): Job[] {
    const jobs = this.isAlive ? [] : [...this.#pinned].filter((job) => job.goesToReplacement);
    for (const job of jobs) this.#pinned.remove(job);
    return jobs;
  }

  /** Sends the next pinned job, if its turn has come. */
  assignPinned(): void {
    while (this.#pinned.length > 0 && this.inFlight.length === 0 && this.isAlive && !this.#isRecalling) {
      const job = this.#pinned.shift() as Job;
      try {
        // An empty worker turns down only a job with a transfer or a channel, and those are never pinned.
        this.assign(job);
      } catch (error) {
        job.reject(error);
      }
    }
  }

  /** Wakes it if it has work. It keeps the program alive exactly while somebody waits for that work. */
  wake(maySpin: boolean, isQueueWaiting: boolean): void {
    const { length } = this.inFlight;
    if (length > 0) this.endpoint.flush(maySpin);
    const keepsAlive = this.isBusy || (isQueueWaiting && length > 0) || this.phase !== "serving";
    if (keepsAlive !== this.#keepsAlive) this.endpoint.keepAlive(keepsAlive);
    this.#keepsAlive = keepsAlive;
  }

  /** Settles the jobs that have finished, and returns how many. */
  collect(): number {
    const { inFlight, endpoint } = this;
    let count = 0;
    for (let job = inFlight.first; job !== undefined; job = inFlight.first, count++) {
      // In this order, so that all messages of a job that is done are read.
      const isDone = endpoint.stageOf(job) === Stage.DONE;
      if (job.kind === Kind.RUN && job.observer !== undefined) this.#readMessages(job, job.observer);
      if (!isDone) break;
      inFlight.shift();
      if (job.kind === Kind.RUN) this.completed++;
      try {
        if (endpoint.hasThrown(job)) job.reject(decodeThrow(endpoint.outcomeOf(job) as EncodedThrow));
        else this.#resolve(job, endpoint.outcomeOf(job));
      } catch (error) {
        job.reject(error);
      }
    }
    this.#hasAnswered ||= count > 0;
    if (inFlight.length === 0) this.#isStopping = false;
    return count;
  }

  #resolve(job: Job, outcome: unknown): void {
    if (job.kind === Kind.LOAD) this.tasks.loaded(job.task, outcome as boolean);
    job.resolve(outcome);
  }

  #readMessages(run: Run, observer: RunObserver): void {
    let count: number | undefined;
    while (count === undefined) {
      try {
        count = this.endpoint.readMessages(run, observer);
      } catch (error) {
        // A value that cannot be decoded fails the run. The messages after it must still be taken.
        this.abort(run, error);
      }
    }
    if (observer.hasMessages) observer.startedAtMs ??= this.endpoint.startedAtMs(run);
    if (count > 0 && observer.delivery !== undefined) this.#owner.valuesArrived();
  }

  /** Returns unstarted jobs to the pool, newest first, until `keep` are left. */
  recall(keep: number, then?: () => void): void {
    if (this.#isRecalling || this.inFlight.length <= keep) return;
    this.#isRecalling = true;
    let isLate = false;
    this.endpoint.recall(this.inFlight.length - keep, (taken) => {
      for (let left = taken; left > 0; left--) this.#giveBack(this.inFlight.pop());
      this.#isRecalling = false;
      then?.();
      this.#stopAborted();
      if (this.#runsLeft === -Infinity && keep > 0) this.recall(0);
      if (isLate) this.changed();
    });
    isLate = true;
  }

  abort(job: Job, reason: unknown): void {
    if (job.stop !== undefined) return;
    job.stop = { reason };
    if (job.kind === Kind.RUN) job.observer?.delivery?.cancel(reason);
    if (job.worker === undefined) {
      this.#pinned.remove(job);
      job.reject(reason);
    } else if (this.endpoint.stageOf(job) !== Stage.DONE) {
      this.#aborted.push(job);
      this.#stopAborted();
    }
    this.changed();
  }

  acknowledge(run: Run, count: number): void {
    this.endpoint.acknowledge(run, count);
  }

  /** Ends a worker that nobody waits for, once its streams are finished and it has closed what it opened. */
  retire(): void {
    const { endpoint } = this;
    const end = (): void => {
      if (this.tasks.mayHaveOpened) this.#send(closeJob(endpoint, this.report), Infinity);
      else if (this.#hasAnswered) endpoint.end();
      else endpoint.kill();
      this.changed();
    };
    this.phase = "retired";
    // Not only at its exit, which its streams may put off for long.
    for (const job of this.#pinned) {
      if (job.goesToReplacement) continue;
      this.#pinned.remove(job);
      job.resolve(OMITTED);
    }
    if (endpoint.streams === undefined) end();
    else endpoint.streams.whenFinished(end);
    this.changed();
  }

  /** Ends it in order to stop what it is doing. */
  kill(): void {
    if (this.phase === "serving") this.phase = "killed";
    this.endpoint.kill();
    this.changed();
  }

  changed(): void {
    this.#owner.changed();
  }

  replace(): void {
    if (this.phase !== "serving") return;
    this.#runsLeft = -Infinity;
    // If a recall is under way, this one follows it.
    this.recall(0);
    this.changed();
  }

  exited(death: Death): void {
    this.#watchdog.close();
    this.idleTimer?.cancel();
    this.collect();
    const exit = settleAfterDeath(death, {
      noun: this.#settings.transport.noun,
      inFlight: this.inFlight,
      pinned: this.#pinned,
      endpoint: this.endpoint,
      phase: this.phase,
      isUsed: this.completed > 0,
      hasAnswered: this.#hasAnswered,
      giveBack: (job) => this.#giveBack(job),
      rejectQueued: (error, matches) => this.#owner.rejectQueued(error, matches),
      report: this.report,
    });
    if (exit.hasFailedRun) this.completed++;
    this.#owner.exited(this, exit);
  }

  #send(job: Job, roomBytes: number): boolean {
    job.slot = this.inFlight.nextSlot;
    if (!this.endpoint.send(job, roomBytes)) return false;
    this.inFlight.push(job);
    job.worker = this;
    this.sent++;
    return true;
  }

  #giveBack(job: Job): void {
    if (job.kind === Kind.RUN) this.#runsLeft++;
    if (job.kind === Kind.LOAD && job.loadFor !== undefined) this.tasks.forget(job);
    else if (job.stop !== undefined) job.reject(undefined);
    else if (job.pinnedTo !== undefined) this.#pinned.unshift(job);
    else this.#owner.requeue(job);
  }

  /** Recalls the aborted jobs and all behind them. One that the worker claimed first is then the newest. */
  #stopAborted(): void {
    if (this.#isRecalling || this.#aborted.length === 0) return;
    const { inFlight } = this;
    const aborted = this.#aborted.splice(0).filter(({ worker }) => worker === this);
    this.recall(Math.min(...aborted.map((job) => inFlight.indexOf(job))), () => {
      const newest = inFlight.at(inFlight.length - 1);
      if (!aborted.includes(newest)) return;
      this.#isStopping = true;
      this.endpoint.requestStop(newest);
      killAfterGrace(this, newest, this.#settings.graceMs);
    });
  }

  /** In a tick of its own, so that a handler which throws or calls the pool finds the pool in order. */
  readonly report = (error: Error): void => queueMicrotask(() => this.#settings.onError(error));
}
