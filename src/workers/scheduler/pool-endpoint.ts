// A worker is a thread or a child process, and a transport joins it to its pool. A transport has two
// endpoints: this one, and the worker's in runtime/worker-endpoint.ts. All else is the same for both kinds.
import type { MessageReceiver } from "../messages.ts";
import type { InFlightJobs } from "./in-flight-jobs.ts";
import type { Job } from "./job.ts";

/** How far a job has got. An endpoint may learn of it late, but knows by the time that it reports a death. */
export const Stage = { WAITING: 0, CLAIMED: 1, STARTED: 2, DONE: 3 } as const;

/** How a worker ended. */
export interface Death {
  /** For an error's message. */
  readonly why: string;
  /** What it threw, if that was how. */
  readonly options: ErrorOptions | undefined;
  /** What its task held, if it was stopped for passing `maxMemoryBytes`; otherwise 0. */
  readonly heldBytes: number;
  /** The most that its task was seen to hold, if the run has a limit and an `onReport`. */
  readonly peakBytes: number;
  /** Set if it was stopped for passing `maxResidentBytes`. */
  readonly ceiling?: { readonly used: number; readonly limit: number };
}

/** What an endpoint reports to. */
export interface EndpointOwner {
  readonly inFlight: InFlightJobs;
  /** A job may have finished. */
  changed(): void;
  /** The worker will start no more runs, and is to be retired. */
  replace(): void;
  /** Passes an error that concerns no run to the pool's `onError`. */
  report(error: Error): void;
  /** The worker is gone. Nothing is called after this. */
  exited(death: Death): void;
}

/** The pool's end of the transport to one worker, which does its in-flight jobs in order. */
export interface PoolEndpoint {
  /** The streams that its tasks have transferred to their callers. Only a thread has any. */
  readonly streams?: { readonly isEmpty: boolean; whenFinished(done: () => void): void };
  /**
   * Hands over a job, in `job.slot`. `false` means that its input needs more than `roomBytes`.
   *
   * @throws When the input cannot cross.
   */
  send(job: Job, roomBytes: number): boolean;
  /** Makes sure that the worker sees what was sent. With `maySpin`, it may busy-wait briefly for more. */
  flush(maySpin: boolean): void;
  /** Asks for `changed` when the next job finishes. Until now the owner has been polling. */
  listen(): void;
  /** Sets whether the worker keeps the program alive. */
  keepAlive(isNeeded: boolean): void;
  stageOf(job: Job): number;
  /** At least how long a task with a timeout has been running; 0 if it is not running. */
  ranMs(job: Job): number;
  /** When the task of a run with an observer started, on this thread's clock. */
  startedAtMs(job: Job): number;
  /** Gives `receiver` the messages that have come from the oldest job, and returns how many. */
  readMessages(job: Job, receiver: MessageReceiver): number;
  /** Tells the oldest job how many of its values have been delivered. */
  acknowledge(job: Job, count: number): void;
  /** Whether the outcome of a job that is done is an encoded throw. */
  hasThrown(job: Job): boolean;
  /** Takes that outcome. Jobs are asked for in order, once each. */
  outcomeOf(job: Job): unknown;
  /**
   * Takes back up to `count` of the newest jobs, stopping at one that the worker has claimed. It tells `done`
   * how many, at once or later. Nothing is sent or recalled meanwhile.
   */
  recall(count: number, done: (taken: number) => void): void;
  /** Tells the newest job, which the worker has claimed, to stop. */
  requestStop(job: Job): void;
  /** Ends an idle worker without losing its output. One that does not exit in time is killed. */
  end(): void;
  /** Ends the worker at once. */
  kill(): void;
}

/** Where a pool's workers come from. */
export interface Transport {
  /** What messages call a worker. */
  readonly noun: "thread" | "process";
  /** Starts a worker. */
  connect(owner: EndpointOwner): PoolEndpoint;
}
