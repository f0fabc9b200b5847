/*
 * The queue is in order of priority, but jobs are sent ahead to workers, which do them in the order sent. Two
 * rules keep such a job from starting before one of a higher priority:
 *
 * - It is recalled when a higher priority is waiting.
 * - It is not sent while a higher priority waits behind another worker's job, which may take long.
 */
import type { PriorityList } from "../../internal/priority-list.ts";
import { type Job, runBehind } from "./job.ts";
import { Stage } from "./pool-endpoint.ts";
import type { WorkerHandle } from "./worker-handle.ts";

/** How many jobs a worker is sent while recalls are frequent, since each recalled job is sent twice. */
const SHORT_PIPELINE = 64;

/** While no job finishes, each recall halves that, down to one job behind the one that runs. */
const SHORTEST_PIPELINE = 2;

/** How many jobs must be sent with no recall before the pipeline is long again. */
const CALM_JOBS = 4096;

/** Applies those rules. A scheduler makes one when it first sees a priority other than 0. */
export class Priorities {
  readonly #queue: PriorityList<Job>;
  /** The jobs that were recalled since the queue was last in order. Those of several workers have to be merged. */
  readonly #recalled = new Set<Job>();
  /** The highest priority that waits behind another job on a worker. */
  #highestWaiting = -Infinity;
  #calmJobs = CALM_JOBS;
  #pipeline = SHORT_PIPELINE;

  constructor(queue: PriorityList<Job>) {
    this.#queue = queue;
  }

  /** Notes that a job has been put back in the queue. */
  requeued(job: Job): void {
    this.#recalled.add(job);
  }

  /** Notes that a job has finished. */
  progressed(): void {
    this.#pipeline = SHORT_PIPELINE;
  }

  /** Recalls the unstarted jobs that something of a higher priority is waiting for. */
  preempt(workers: readonly WorkerHandle[]): void {
    if (this.#queue.length === 0) this.#recalled.clear();
    const queued = this.#queue.first?.priority ?? -Infinity;
    for (const worker of workers) {
      const { inFlight, endpoint, phase } = worker;
      if (phase === "retired") continue;
      const highest = Math.max(queued, worker.pinnedPriority);
      const mustYield = (job: Job): boolean =>
        job.priority < highest && endpoint.stageOf(job) === Stage.WAITING;
      let keep = inFlight.length;
      while (keep > 1 && mustYield(inFlight.at(keep - 1))) keep--;
      if (keep === inFlight.length) continue;
      this.#calmJobs = 0;
      this.#pipeline = Math.max(SHORTEST_PIPELINE, this.#pipeline / 2);
      worker.recall(keep);
    }
  }

  /** Call it before a round of `allows` and `assigned`. */
  prepare(workers: readonly WorkerHandle[]): void {
    if (this.#recalled.size > 0) this.#restoreOrder();
    this.#highestWaiting = -Infinity;
    for (const worker of workers)
      for (let index = 1; index < worker.inFlight.length; index++) this.#noteIfWaiting(worker, index);
  }

  /** Whether `job` may be sent to `worker` now. */
  allows(job: Job, { inFlight }: WorkerHandle): boolean {
    return (
      job.priority >= this.#highestWaiting &&
      (this.#calmJobs >= CALM_JOBS || inFlight.length < this.#pipeline)
    );
  }

  /** Notes that `worker` has been sent a job. */
  assigned(worker: WorkerHandle): void {
    this.#calmJobs++;
    if (worker.inFlight.length > 1) this.#noteIfWaiting(worker, worker.inFlight.length - 1);
  }

  #noteIfWaiting({ inFlight }: WorkerHandle, index: number): void {
    const job = inFlight.at(index);
    // A run that waits only for its own load has this worker next, and would gain nothing elsewhere.
    if (job.priority > this.#highestWaiting && runBehind(inFlight.first) !== job)
      this.#highestWaiting = job.priority;
  }

  /** Each recalled job lies at the front of its priority, perhaps ahead of older ones from an earlier recall. */
  #restoreOrder(): void {
    const jobs = this.#recalled;
    const newestOf = new Map<number, number>();
    for (const job of jobs) {
      if (job.isSettled || job.worker !== undefined) jobs.delete(job);
      else newestOf.set(job.priority, Math.max(job.sequence, newestOf.get(job.priority) ?? 0));
    }
    // A set visits what is added while it is iterated.
    for (const { next, priority } of jobs)
      if (next?.priority === priority && next.sequence < (newestOf.get(priority) as number)) jobs.add(next);
    for (const job of [...jobs].sort((a, b) => b.sequence - a.sequence)) {
      this.#queue.remove(job);
      this.#queue.unshift(job);
    }
    jobs.clear();
  }
}
