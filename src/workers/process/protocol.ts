/*
 * What a pool and one of its child processes say to each other, in frames, over four one-way pipes.
 *
 *                JOBS: DATA, then JOB and DELIVERED
 *             ───────────────────────────────────────────▶   main thread: runs the tasks
 *                REPORTS: STARTED, TIMED, MESSAGE, RETURNED, THREW, FULL, DYING
 *                                                                        ▲
 *     pool    ◀───────────────────────────────────────────               │ `Claims` and a `WatchState`,
 *                REQUESTS: RECALL, STOP                                  │ in shared memory
 *             ───────────────────────────────────────────▶               ▼
 *                REPLIES: RECALLED, PEAK, OVER_LIMIT         supervisor thread: is never busy
 *             ◀───────────────────────────────────────────
 *
 * - Jobs are numbered, and sent ahead so that a burst does not wait for round trips. Each goes to
 *   whichever thread claims its number first: the main one to run it, or the supervisor to recall it.
 * - STARTED is in the pipe before the task is called, by a blocking write. So once a dead child's pipes
 *   are drained, the pool knows every run that may have started, and has every finished result.
 * - The supervisor kills its process when REQUESTS closes, which the system sees to however the parent ends.
 * - A pipe goes one way because Node drops what it has not read of a socket on which a write has failed.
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
  /** `word` and `reals` are its header. */
  JOB: 1,
  /** `reals[0]`, if there is one, is the time on the child's clock. */
  STARTED: 2,
  /** A task with a timeout is being called. A further STARTED says that it is over. */
  TIMED: 3,
  RETURNED: 4,
  THREW: 5,
  /** An uncaught exception. */
  DYING: 6,
  /** Its payload has the numbers of the jobs that the pool wants back, newest first. */
  RECALL: 7,
  STOP: 8,
  /** `word` is how many. */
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

  /** Keeps an interrupt and the main thread's exit apart, as the two together print a line about a debugger. */
  tryFence(): boolean {
    return Atomics.compareExchange(this.#words, Word.FENCE, 0, 1) === 0;
  }

  unfence(): void {
    Atomics.store(this.#words, Word.FENCE, 0);
  }
}
