import { collectGarbage } from "../../internal/inspector/collect-garbage.ts";
import { nowMs } from "../../internal/platform/clock.ts";
import { builtin, threads } from "../../internal/platform/node.ts";
import { type Gauge, Reading, residentBytes } from "./gauge.ts";
import { cannotWatch, ensureRelay } from "./interrupt.ts";

/** The share of a limit that may be in doubt. The promise is only for tasks that hold under half. */
const SLACK = 0.25;

/** About what a thread holds before any task. Whatever it holds beyond that, a task may let go of. */
const BARE_THREAD_BYTES = 8_000_000;

/** The heap, and what it owns outside: buffers, external strings and WebAssembly memory. Garbage too. */
function measure(): number {
  const { used_heap_size, external_memory } = builtin("v8").getHeapStatistics();
  return used_heap_size + external_memory;
}

/** What a thread does before its first task with a limit. */
function becomeWatchable(): void {
  if (!threads.isMainThread) ensureRelay();
  // V8 13 and 14 (Node 24 and 25) compile a loop around `new Array(1000)` with no check for interrupts, so
  // that nothing can measure or end its thread. Only a flag for the whole process turns that off.
  if (/^1[34]\./.test(process.versions.v8))
    builtin("v8").setFlagsFromString("--no-turboshaft-loop-unrolling");
}

/** What is alive. Dead buffers are counted until the next collection, so a high figure gets another. */
function measureLive(lowEnough: number): number {
  if (!collectGarbage()) throw new Error("it does not collect garbage on request");
  if (measure() > lowEnough) collectGarbage();
  return measure();
}

/** Holds the tasks of one thread to their `maxMemoryBytes`, collecting garbage as seldom as it can. */
export class Meter {
  readonly #gauge: Gauge;
  readonly #halt: () => void;
  /** What the thread held at the last collection between tasks, without any input. */
  #floor = -Infinity;
  #limit = Infinity;
  /** What the thread held when the task began. */
  #base = 0;
  /** Earlier tasks may have let go of part of the base, so an early collection has to confirm it. */
  #isBaseInDoubt = false;
  /** The growth at which to collect. */
  #threshold = 0;
  #last = { bytes: 0, atMs: 0 };
  #isWatching = false;

  constructor(gauge: Gauge, halt: () => void) {
    this.#gauge = gauge;
    this.#halt = halt;
  }

  /** Reads a task's input and returns it, and finds what the thread holds with that. */
  prepare(limit: number, source: { readInput(): unknown }): unknown {
    const slack = limit * SLACK;
    const before = measure();
    const input = source.readInput();
    const bytes = measure();
    const inputBytes = Math.max(0, bytes - before);
    this.#limit = limit;
    this.#base = Math.min(bytes, this.#floor + inputBytes);
    this.#isBaseInDoubt = this.#floor - BARE_THREAD_BYTES > slack / 2;
    if (bytes - this.#floor > slack) {
      try {
        if (this.#floor === -Infinity) becomeWatchable();
        this.#base = measureLive(this.#floor + slack / 4);
      } catch (cause) {
        throw cannotWatch("its inspector is closed to it", { cause });
      }
      this.#floor = this.#base - inputBytes;
      this.#isBaseInDoubt = false;
    }
    this.#threshold = this.#isBaseInDoubt ? slack / 2 : limit;
    return input;
  }

  /** Starts the watch. */
  begin(): void {
    const gauge = this.#gauge;
    this.#last.bytes = this.#base;
    this.#last.atMs = nowMs();
    gauge.readings[Reading.LIMIT_BYTES] = this.#limit;
    // Growth shows in resident memory, which the watcher sees for itself. Doubt does not.
    gauge.readings[Reading.SAFE_MS] = this.#isBaseInDoubt ? 0 : Infinity;
    // A task runs on a main thread only in a process of its own.
    if (threads.isMainThread)
      gauge.readings[Reading.START_RSS_BYTES] = residentBytes() || gauge.read(Reading.START_RSS_BYTES);
    gauge.advance();
    gauge.notify();
    this.#isWatching = true;
  }

  /** Answers a poke, which may come at any point of any code. */
  probe(): void {
    if (this.#isWatching) {
      const bytes = this.#judge();
      const atMs = nowMs();
      const bytesPerMs = Math.max(1, bytes - this.#last.bytes) / (atMs - this.#last.atMs);
      this.#gauge.readings[Reading.SAFE_MS] = (this.#base + this.#threshold - bytes) / bytesPerMs / 4;
      this.#last = { bytes, atMs };
    }
    this.#gauge.countProbe();
  }

  /** Ends the watch, if there is one, with a last look: the task may have been too quick for a poke. */
  end(): void {
    if (!this.#isWatching) return;
    this.#isWatching = false;
    this.#judge();
    if (!this.#gauge.advance()) this.#halt();
  }

  /** Halts the thread if the task is over its limit, and otherwise returns the present figure. */
  #judge(): number {
    const limit = this.#limit;
    let bytes = measure();
    if (this.#isBaseInDoubt) this.#base = Math.min(this.#base, bytes);
    if (bytes - this.#base <= this.#threshold) return bytes;
    bytes = measureLive(this.#isBaseInDoubt ? 0 : this.#base + limit / 2);
    if (this.#isBaseInDoubt) this.#base = Math.min(this.#base, bytes);
    this.#isBaseInDoubt = false;
    const held = bytes - this.#base;
    if (held > limit) {
      this.#gauge.condemn(this.#gauge.epoch, held);
      this.#halt();
    }
    // A task that lives near its limit must not collect at every poke.
    this.#threshold = Math.max(limit, held + limit * SLACK);
    return bytes;
  }
}
