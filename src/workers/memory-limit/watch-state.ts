/*
 * How `maxMemoryBytes` is enforced. Only a thread can measure its own heap, and a busy thread never does
 * so by itself. So a `Watcher` on another thread interrupts it through the inspector, which works within
 * any JavaScript or WebAssembly. Its `MemoryLimiter` then measures. If the task is over its limit, the
 * watcher's side ends the thread or process.
 *
 * The two share a `WatchState`, whose sequence number is odd while a task with a limit runs. Either side
 * marks that task as over its limit by a compare-and-swap on the number, so the next task is never hit.
 *
 * A thread is never terminated during an interrupt. Such a termination ends only the interrupt, and if the task
 * is in `Atomics.wait`, the next one aborts the whole process on Node 20.
 */
import { waitAsync } from "../../platform/clock.ts";
import { builtin } from "../../platform/node.ts";

const Word = { SEQUENCE: 0, PROBES: 1, IS_PROBING: 2 } as const;

/** The shared numbers, by index. */
export const Field = {
  LIMIT_BYTES: 2,
  /** The process's resident memory when the task began, where that is watched. */
  START_RSS_BYTES: 3,
  /** When the task is to be interrupted next. */
  DUE_AT_MS: 4,
  /** What the task held when it passed its limit. */
  HELD_BYTES: 5,
  /** The most that the task was seen to hold, if its run asked for that. */
  PEAK_BYTES: 6,
  /** A process's `maxResidentBytes`, or 0 if it has none. */
  CEILING_BYTES: 7,
  /** The process's resident memory when it had started, and what loading its tasks has added. */
  LOADED_RSS_BYTES: 8,
  /** The process's resident memory when it passed its ceiling, and 0 until then. */
  OVER_CEILING_BYTES: 9,
  /** 1 while a value that the task yielded is being copied, when its limit does not apply. */
  IS_EXEMPT: 10,
} as const;

/** About as fast as a task can fill memory. */
export const FASTEST_BYTES_PER_MS = 8_000_000;

/** A sequence number that is even, and that counting never reaches. */
const OVER_LIMIT = -2;
const SEQUENCE_MASK = 0x3fffffff;

/** Whether a task with a limit runs in `sequence`. */
export function isWatched(sequence: number): boolean {
  return (sequence & 1) === 1;
}

/** Views of what a limiter and its watcher share. */
export class WatchState {
  readonly memory: SharedArrayBuffer;
  readonly #fields: Float64Array;
  readonly #words: Int32Array;

  constructor(memory = new SharedArrayBuffer(88)) {
    this.memory = memory;
    this.#fields = new Float64Array(memory);
    this.#words = new Int32Array(memory);
  }

  get sequence(): number {
    return Atomics.load(this.#words, Word.SEQUENCE);
  }

  /** How many interrupts have been answered. */
  get probes(): number {
    return Atomics.load(this.#words, Word.PROBES);
  }

  /** Whether an interrupt is being answered. */
  get isProbing(): boolean {
    return Atomics.load(this.#words, Word.IS_PROBING) === 1;
  }

  /** What the task held if it passed its limit, and otherwise 0. */
  get overLimitBytes(): number {
    return this.sequence === OVER_LIMIT ? this.read(Field.HELD_BYTES) : 0;
  }

  /** The most that the present or last task with a limit was seen to hold, if its run asked for that. */
  get peakBytes(): number {
    return this.read(Field.PEAK_BYTES);
  }

  read(field: number): number {
    return this.#fields[field] as number;
  }

  write(field: number, value: number): void {
    this.#fields[field] = value;
  }

  /** Answers an interrupt by calling `probe`. */
  answer(probe: () => void): void {
    Atomics.store(this.#words, Word.IS_PROBING, 1);
    try {
      probe();
    } finally {
      Atomics.add(this.#words, Word.PROBES, 1);
      Atomics.store(this.#words, Word.IS_PROBING, 0);
    }
  }

  /** Begins or ends a watch. `false` means that the task has passed its limit. */
  advance(): boolean {
    const { sequence } = this;
    return sequence !== OVER_LIMIT && this.#swap(sequence, (sequence + 1) & SEQUENCE_MASK);
  }

  /** Marks the task of `sequence` as over its limit, unless it has ended. */
  markOverLimit(sequence: number, heldBytes: number): boolean {
    this.#fields[Field.HELD_BYTES] = heldBytes;
    return this.#swap(sequence, OVER_LIMIT);
  }

  /** Resolves after `notify`, or at once if the sequence number has changed. It keeps nothing alive. */
  change(sequence: number): Promise<unknown> {
    return waitAsync(this.#words, Word.SEQUENCE, sequence);
  }

  notify(): void {
    Atomics.notify(this.#words, Word.SEQUENCE);
  }

  #swap(from: number, to: number): boolean {
    return Atomics.compareExchange(this.#words, Word.SEQUENCE, from, to) === from;
  }
}

/** The process's resident memory as Linux states it by name, if this process may read that. */
function statedResidentBytes(): number | undefined {
  try {
    const status = builtin("fs").readFileSync("/proc/self/status", "latin1");
    return 1024 * Number(/^VmRSS:\s*(\d+)/m.exec(status)?.[1]) || undefined;
  } catch {
    return undefined;
  }
}

/** The process's resident memory, or `NaN` while it has no descriptor left to read that with. */
export function residentBytes(): number {
  // Node 20 finds the figure by counting fields from the first ")" in /proc/self/stat, which may be the title's.
  const isMisread = process.platform === "linux" && process.title.includes(")");
  try {
    return (isMisread ? statedResidentBytes() : undefined) ?? process.memoryUsage.rss();
  } catch {
    return Number.NaN;
  }
}
