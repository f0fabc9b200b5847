/*
 * How a pool talks to one of its threads. They share a ring of job slots, a ring of messages, and two ports.
 *
 * SLOTS. A slot holds one job: first its input, and later its outcome. The pool fills the slots in order, and the
 * thread runs them in the same order. So a burst of jobs needs only one wake-up in each direction. Each slot has
 * a state, and the state says which side may touch the rest of the slot. CAS is an atomic compare-and-swap.
 *
 *              pool sends          thread claims (CAS)           thread publishes
 *     VACANT ─────────────▶ READY ─────────────────▶ CLAIMED ─────────────────────▶ RETURNED or THREW
 *        ▲                    │                       │  ▲                                │
 *        └────────────────────┘                       ▼  │  with a timeout only           ▼
 *           pool recalls (CAS)                       TIMED                    pool reads it, then reuses it
 *
 * - To "recall" a job is to take it back before it starts: to abort it, or to give it to another thread. Only one
 *   side can win the CAS on a READY slot, so a job starts at most once.
 * - The pool recalls the newest job first and the thread claims the oldest first, so the ring never has a gap.
 * - The thread publishes each outcome before it claims the next job. So a task that hangs or crashes cannot lose
 *   the result of an earlier one.
 * - The thread sets the STARTED word just before it calls the task. After a crash, the pool reads that word to see
 *   whether a claimed job can safely run on another thread.
 *
 * MESSAGES. The values that a run yields, and its report, go through the `MessageRing`. The pool writes to the
 * slot's DELIVERED word how many values the run's channel has taken, and the task waits if it gets too far ahead.
 *
 * THE `parcels` PORT carries values that do not fit in a slot, and the shared buffers that slots refer to. A parcel
 * is posted before its slot changes state, so the reader can take it synchronously with `receiveMessageOnPort`.
 * Each slot records how many parcels were posted before its own, so the thread can skip those of recalled jobs.
 *
 * THE `wakeUps` PORT wakes a side that has said, with a `Flag`, that it is asleep. It also carries `EXIT`.
 */
import type { MessagePort } from "node:worker_threads";
import { CELL_HEADER_BYTES, Cells } from "../../internal/serialize/cells.ts";
import type { Parcel } from "../../internal/serialize/clone.ts";
import { Flags } from "../../internal/serialize/flags.ts";
import type { SharedBuffers } from "../../internal/serialize/view-codec.ts";
import type { RunnerData } from "../runtime/worker-endpoint.ts";
import { SLOTS } from "../slots.ts";
import { MESSAGE_RING_BYTES, MessageRing } from "./message-ring.ts";

/** The states of a slot, as drawn above. */
export const State = { VACANT: 0, READY: 1, CLAIMED: 2, TIMED: 3, RETURNED: 4, THREW: 5 } as const;

/** The 32-bit fields of a slot, by index. */
export const Word = { STATE: 0, STOP: 1, HEADER: 2, STARTED: 3, PARCELS_BEFORE: 4, DELIVERED: 5 } as const;

/**
 * The 64-bit fields of a slot, by index. They lie after the 32-bit fields and before the header of the slot's cell.
 * The start time overwrites the limits once those have been read, so that everything fits in one cache line.
 */
export const Real = { LIMITS: 3, STARTED_AT_MS: 3 } as const;

/** The flags of a thread, by index. Each of the first three has a cache line to itself. */
export const Flag = {
  /** The thread is asleep, and needs a wake-up to see new work. */
  THREAD_ASLEEP: 0,
  /** The pool needs a wake-up to see a new outcome. */
  POOL_ASLEEP: 16,
  /** More work is likely soon, so the thread may busy-wait briefly before it sleeps. */
  MAY_SPIN: 32,
  /** The thread has output that the main thread has not taken. It is never lowered. */
  OUTPUT_STALLED: 50,
} as const;

/** The index of the word that holds `Ring.staleParcels`. It lies among the flags. */
const STALE_PARCELS = 48;

/** The word after it counts the thread's writable streams that a caller writes to. */
const OPEN_WRITABLES = 49;

/** What the pool posts on `wakeUps` to have the thread write its remaining output and exit. */
export const EXIT = "exit";

/** Room in a slot for plain data: a block of 4 KiB, and a little more. */
const BODY_BYTES = 4160;

const FLAG_BYTES = 256;
const HEADER_BYTES = 64;
const MESSAGES_OFFSET = FLAG_BYTES + SLOTS * (HEADER_BYTES + BODY_BYTES);

/** What a thread is started with. */
export interface ThreadData extends RunnerData {
  readonly memory: SharedArrayBuffer;
  readonly wakeUps: MessagePort;
  readonly parcels: MessagePort;
  readonly watchState: SharedArrayBuffer;
  /** The pool's `data`. */
  readonly data: Parcel;
  /** Where the caller's `process.env` differs from the one that the thread inherits. */
  readonly envChanges: Record<string, string | undefined>;
}

/** What the thread posts on `parcels`: a result, or a value that a task has yielded. */
export interface ThreadParcel extends Parcel {
  hasStreams?: true;
}

/** What the pool posts on `parcels`. */
export type PoolMessage =
  /** An input. */
  | Parcel
  /** A shared buffer, which gets the next id. */
  | { readonly lend: SharedArrayBuffer }
  /** Forget all lent buffers. This many bytes of shared memory may be waiting for a garbage collection. */
  | { readonly garbageBytes: number };

/** One side's typed views of the memory that a pool shares with a thread. */
export class Ring {
  readonly memory: SharedArrayBuffer;
  readonly flags: Flags;
  readonly words: Int32Array;
  readonly reals: Float64Array;
  /** The input of each slot, and then its outcome. */
  readonly cells: Cells;
  readonly messages: MessageRing;
  readonly #counters: Int32Array;

  constructor(shared: SharedBuffers, memory = new SharedArrayBuffer(MESSAGES_OFFSET + MESSAGE_RING_BYTES)) {
    this.memory = memory;
    this.flags = new Flags(memory);
    this.#counters = new Int32Array(memory, 0, FLAG_BYTES / 4);
    this.words = new Int32Array(memory, FLAG_BYTES, (SLOTS * HEADER_BYTES) / 4);
    this.reals = new Float64Array(memory, FLAG_BYTES, (SLOTS * HEADER_BYTES) / 8);
    this.messages = new MessageRing(memory, MESSAGES_OFFSET);
    this.cells = new Cells(
      memory,
      {
        headerOffset: FLAG_BYTES + HEADER_BYTES - CELL_HEADER_BYTES,
        headerStride: HEADER_BYTES,
        bodyOffset: FLAG_BYTES + SLOTS * HEADER_BYTES,
        bodyBytes: BODY_BYTES,
      },
      shared,
    );
  }

  /** How many parcels had been posted when the thread was last idle. No job needs those, so it may discard them. */
  get staleParcels(): number {
    return Atomics.load(this.#counters, STALE_PARCELS);
  }

  set staleParcels(count: number) {
    Atomics.store(this.#counters, STALE_PARCELS, count);
  }

  /** Adds to the count of the thread's open writable streams, and returns the count before that. */
  addOpenWritables(change: number): number {
    return Atomics.add(this.#counters, OPEN_WRITABLES, change);
  }

  /** Reads a field that only the slot's owner touches. */
  word(slot: number, field: number): number {
    return this.words[slot * 16 + field] as number;
  }

  /** Writes a field that only the slot's owner touches. */
  setWord(slot: number, field: number, value: number): void {
    this.words[slot * 16 + field] = value;
  }

  /** Where a 64-bit field lies in `reals`. */
  realIndex(slot: number, field: number): number {
    return slot * 8 + field;
  }

  /** Reads a 64-bit field. */
  real(slot: number, field: number): number {
    return this.reals[slot * 8 + field] as number;
  }

  /** Writes a 64-bit field. */
  setReal(slot: number, field: number, value: number): void {
    this.reals[slot * 8 + field] = value;
  }

  /** Reads a field that both sides touch: `STATE`, `STOP` or `DELIVERED`. */
  load(slot: number, field: number): number {
    return Atomics.load(this.words, slot * 16 + field);
  }

  /** Writes a field that both sides touch, and with it publishes all earlier writes. */
  store(slot: number, field: number, value: number): void {
    Atomics.store(this.words, slot * 16 + field, value);
  }

  /** Moves a READY slot to `state`, unless the other side was first. */
  take(slot: number, state: number): boolean {
    return Atomics.compareExchange(this.words, slot * 16 + Word.STATE, State.READY, state) === State.READY;
  }
}
