/*
 * How `maxMemoryBytes` is enforced. Only a thread can measure its own heap, and a busy one never gets
 * round to it. So a `Watcher` on another thread pokes it through the inspector, which interrupts any
 * JavaScript or WebAssembly, and its `Meter` then measures, collects garbage if need be, and judges.
 *
 * The two share a gauge. Its epoch is odd while a task with a limit runs. Either side may condemn that
 * task, by a compare-and-swap from its epoch, so a verdict never falls on the task that comes next.
 */
import { waitAsync } from "../../internal/platform/clock.ts";

const Word = { EPOCH: 0, PROBES: 1 } as const;

/** The numbers on a gauge, by index. */
export const Reading = {
  LIMIT_BYTES: 1,
  /** The process's resident memory when the task began, where that is watched. */
  START_RSS_BYTES: 2,
  /** How long the task could go on as it is, and stay well within its limit. */
  SAFE_MS: 3,
  /** What the condemned task held. */
  HELD_BYTES: 4,
} as const;

/** An epoch that is even, and that counting never reaches. */
const CONDEMNED = -2;
const EPOCH_MASK = 0x3fffffff;

/** Whether a task with a limit runs in `epoch`. */
export function isWatched(epoch: number): boolean {
  return (epoch & 1) === 1;
}

/** Views of what a meter and its watcher share. */
export class Gauge {
  readonly memory: SharedArrayBuffer;
  readonly readings: Float64Array;
  readonly #words: Int32Array;

  constructor(memory = new SharedArrayBuffer(64)) {
    this.memory = memory;
    this.readings = new Float64Array(memory);
    this.#words = new Int32Array(memory);
  }

  get epoch(): number {
    return Atomics.load(this.#words, Word.EPOCH);
  }

  /** How many pokes have been answered. */
  get probes(): number {
    return Atomics.load(this.#words, Word.PROBES);
  }

  /** What the task held if it was condemned, and otherwise 0. */
  get verdict(): number {
    return this.epoch === CONDEMNED ? this.read(Reading.HELD_BYTES) : 0;
  }

  read(reading: number): number {
    return this.readings[reading] as number;
  }

  countProbe(): void {
    Atomics.add(this.#words, Word.PROBES, 1);
  }

  /** Begins or ends a watch. `false` means that the task has been condemned. */
  advance(): boolean {
    const { epoch } = this;
    return epoch !== CONDEMNED && this.#swap(epoch, (epoch + 1) & EPOCH_MASK);
  }

  /** Condemns the task of `epoch`, unless it is over. */
  condemn(epoch: number, heldBytes: number): boolean {
    this.readings[Reading.HELD_BYTES] = heldBytes;
    return this.#swap(epoch, CONDEMNED);
  }

  /** Resolves after `notify`, or at once if the epoch is another. It keeps nothing alive. */
  change(epoch: number): Promise<unknown> {
    return waitAsync(this.#words, Word.EPOCH, epoch);
  }

  notify(): void {
    Atomics.notify(this.#words, Word.EPOCH);
  }

  #swap(from: number, to: number): boolean {
    return Atomics.compareExchange(this.#words, Word.EPOCH, from, to) === from;
  }
}

/** The process's resident memory, or `NaN` while it has no descriptor left to read that with. */
export function residentBytes(): number {
  try {
    return process.memoryUsage.rss();
  } catch {
    return Number.NaN;
  }
}
