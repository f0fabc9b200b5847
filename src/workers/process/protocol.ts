/*
 * How a pool talks to one of its child processes: in frames (frames.ts), over four one-way pipes.
 *
 * A child has two threads. The main thread runs the tasks. The supervisor thread runs no user code, so it can
 * answer the pool while a task is busy. The two share `Claims` and a `WatchState` in memory.
 *
 *     pipe       direction               frames
 *     JOBS       pool to main thread     DATA first, then JOB, DELIVERED
 *     REPORTS    main thread to pool     CLAIMED, STARTED, TIMED, MESSAGE, RETURNED, THREW, FULL, OUTPUT_STALLED, DYING
 *     REQUESTS   pool to supervisor      RECALL, STOP, EXIT
 *     REPLIES    supervisor to pool      RECALLED, PEAK, OVER_LIMIT
 *
 * - Jobs are numbered, and the pool sends many ahead, so that a burst does not wait for round trips. To "recall" a
 *   job is to take it back before it starts. A job belongs to the thread that claims its number first: the main
 *   thread runs it, or the supervisor gives it back.
 * - The child writes STARTED with a blocking write before it calls the task. So when the pool has read a dead
 *   child's pipes to their end, it knows every run that may have started, and has every finished result.
 * - The child reads jobs only when it needs one (inbox.ts). Before it reads a large input, it claims that job
 *   and writes CLAIMED. So an input that does not fit fails its own run, and one that was recalled is skipped.
 *   After a STOP it writes THREW at once, and skips the rest.
 * - The system closes REQUESTS when the parent ends, however it ends. The supervisor then kills its process.
 * - Each pipe goes one way only, because Node discards a socket's unread data when a write to it fails.
 */

import type { RunnerData } from "../runtime/worker-endpoint.ts";

/** What a child is started with. It crosses as JSON, in which `Infinity` is `null`. */
export interface ProcessData extends RunnerData {
  readonly maxResidentBytes: number | null;
}

/** The child's descriptors. */
export const Fd = { JOBS: 3, REPORTS: 4, REQUESTS: 5, REPLIES: 6 } as const;

/** The types of frame. */
export const Type = {
  /** The pool's `data`. */
  DATA: 0,
  /** A job. `word` and `reals` are its header, and the payload is its input. */
  JOB: 1,
  /** The child has claimed a job. `reals[0]`, if there is one, is the time on the child's clock. */
  STARTED: 2,
  /** A task with a timeout is being called. A second STARTED stops its clock. */
  TIMED: 3,
  RETURNED: 4,
  THREW: 5,
  /** An uncaught exception. */
  DYING: 6,
  /** Its payload has the numbers of the jobs that the pool wants back, newest first. */
  RECALL: 7,
  STOP: 8,
  /** The answer to RECALL. `word` is how many jobs were taken back. */
  RECALLED: 9,
  /** `reals` are what the task held over its limit, and what the child held over its ceiling; 0 if not over. */
  OVER_LIMIT: 10,
  /** `word` is the message's type. Its value is `reals` if there are any, and otherwise the payload. */
  MESSAGE: 11,
  /** `word` is how many of the job's values have been delivered. */
  DELIVERED: 12,
  /** The child has used half of its room under `maxResidentBytes`. It leaves all further runs to be recalled. */
  FULL: 13,
  /** `reals[0]` is the job's peak memory so far, in case the child dies before it can report that. */
  PEAK: 14,
  /** The child has output that its reader has not taken. */
  OUTPUT_STALLED: 15,
  /** The child is to write its remaining output and exit. */
  EXIT: 16,
  /** The child has claimed a job, and is about to read its large input. */
  CLAIMED: 17,
} as const;

/** The numbers of a child's unfinished jobs lie within this many of each other. A power of two. */
export const WINDOW = 4096;

const Word = { STOP: WINDOW, FENCE: WINDOW + 1, REPORTED: WINDOW + 2 } as const;

/** What the two threads of a child share. Job numbers start at 1, and wrap. */
export class Claims {
  readonly memory: SharedArrayBuffer;
  readonly #words: Int32Array;

  constructor(memory = new SharedArrayBuffer(4 * (WINDOW + 3))) {
    this.memory = memory;
    this.#words = new Int32Array(memory);
  }

  /** Whether neither thread has taken a job yet. */
  isOpen(number: number): boolean {
    return ((number - Atomics.load(this.#words, number & (WINDOW - 1))) | 0) > 0;
  }

  /** Takes a job, unless the other thread was first. */
  claim(number: number): boolean {
    const index = number & (WINDOW - 1);
    const last = Atomics.load(this.#words, index);
    return ((number - last) | 0) > 0 && Atomics.compareExchange(this.#words, index, last, number) === last;
  }

  /** The job that is to stop. */
  get stopped(): number {
    return Atomics.load(this.#words, Word.STOP);
  }

  set stopped(number: number) {
    Atomics.store(this.#words, Word.STOP, number);
  }

  /** The latest job with an `onReport` that the main thread has claimed. */
  get reported(): number {
    return Atomics.load(this.#words, Word.REPORTED);
  }

  set reported(number: number) {
    Atomics.store(this.#words, Word.REPORTED, number);
  }

  /** Takes a lock. If the main thread exited during an interrupt, Node would print a line about a debugger. */
  tryFence(): boolean {
    return Atomics.compareExchange(this.#words, Word.FENCE, 0, 1) === 0;
  }

  unfence(): void {
    Atomics.store(this.#words, Word.FENCE, 0);
  }
}
