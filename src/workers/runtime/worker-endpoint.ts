import type { Transferable } from "../../pool/pool.ts";
import type { JobHeader } from "../job-header.ts";
import type { WatchState } from "../memory-limit/watch-state.ts";
import type { Output } from "./output.ts";

/** What every runner is started with. */
export interface RunnerData {
  /** How many pools lie between this thread and the main one. */
  readonly depth: number;
  /** The file that holds the pool's copy of the library. */
  readonly libraryFile: string;
}

/** The worker's end of the transport: where its runner finds jobs and leaves their outcomes. */
export interface WorkerEndpoint {
  /** Shared with whoever watches this thread's memory. */
  readonly watchState: WatchState;
  readonly output: Output;

  /** Has `onWakeUp` called when there may be a job, or a request to stop. */
  listen(onWakeUp: () => void): void;
  /** Claims the next job, so that the pool cannot take it back. With none, the runner waits for a wake-up. */
  claim(): JobHeader | undefined;
  /** Sends what has been posted or published, since the runner is about to wait or to call user code. */
  flush(): void;
  /** As `flush`, but it may gather messages for a few milliseconds, since more are likely. */
  flushSoon(): void;
  readInput(): unknown;
  isStopRequested(): boolean;
  /** Notes that the task is about to be called, after which it must never go to another thread. */
  start(job: JobHeader, startedAtMs: number): void;
  /** Notes that the task is over, though its outcome has to wait. */
  stopClock(job: JobHeader): void;
  /**
   * Sends a message, before the outcome is put, and returns its rough size. The pool may not see it before `flush`.
   *
   * @throws When the value cannot cross.
   */
  post(type: number, value: unknown, transfer?: readonly Transferable[]): number;
  /** As `post`, for one to six numbers. */
  postNumbers(type: number, numbers: readonly number[]): void;
  /** How many of the run's values have been delivered. If that is still `known`, a wake-up follows a change. */
  delivered(known: number): number;
  /** @throws When the value cannot cross. */
  putOutcome(value: unknown, transfer?: readonly Transferable[]): void;
  /** Makes the outcome a throw, with as much of it as can cross. */
  putThrow(thrown: unknown): void;
  /** Gives the outcome to the pool. */
  publish(hasThrown: boolean): void;
  /** Ends the thread at once, with no more of its code run. The watch state says why. */
  halt(): void;
}
