import type { Job } from "./job.ts";
import type { Transport } from "./pool-endpoint.ts";

/** How a pool's workers behave. */
export interface WorkerSettings {
  readonly transport: Transport;
  readonly graceMs: number;
  readonly recycleAfter: number;
  readonly onError: (error: Error) => void;
}

/** What a worker's end means for its pool. */
export interface Exit {
  /** Set if the worker died before it did anything. */
  readonly startFailure: Error | undefined;
  /** Whether it was lost in service. Not so if it retired, or if it only confirmed that a start or a load fails. */
  readonly isRestart: boolean;
  /** Whether a run failed because of it. */
  readonly hasFailedRun: boolean;
  /** The pinned jobs that need a new worker in its place, in order. */
  readonly forReplacement: readonly Job[];
}

/** What a worker's handle tells its pool. */
export interface WorkerOwner<Worker> {
  /** It may have finished jobs or given some back. */
  changed(): void;
  /** A generator has sent values, so more are likely soon. */
  valuesArrived(): void;
  /** A job that has not started is back, to go to the front of the queue. Called newest first. */
  requeue(job: Job): void;
  /** Rejects the queued jobs that `matches` picks. */
  rejectQueued(error: unknown, matches: (job: Job) => boolean): void;
  /** Rejects one job, unless it has left the queue. */
  rejectIfQueued(job: Job, error: unknown): void;
  /** The worker is gone. */
  exited(worker: Worker, exit: Exit): void;
}
