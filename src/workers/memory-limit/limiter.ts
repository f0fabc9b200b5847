import { collectGarbage } from "../../internal/inspector/collect-garbage.ts";
import { nowMs } from "../../internal/platform/clock.ts";
import { builtin, threads } from "../../internal/platform/node.ts";
import { cannotWatch, ensureForwarding } from "./interrupt.ts";
import { Field, residentBytes, type WatchState } from "./watch-state.ts";

/** The share of a limit that a measurement may be off by. The promise is only for tasks that hold under half. */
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
  if (!threads.isMainThread) ensureForwarding();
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
export class MemoryLimiter {
  readonly #state: WatchState;
  readonly #halt: () => void;
  /** What the thread held at the last collection between tasks, without any input. */
  #idleBytes = -Infinity;
  #limit = Infinity;
  /** What the thread held when the task began. */
  #base = 0;
  /** Earlier tasks may have let go of part of the base, so an early collection has to confirm it. */
  #isBaseUncertain = false;
  /** The growth at which to collect. */
  #threshold = 0;
  #last = { bytes: 0, atMs: 0 };
  #isWatching = false;

  constructor(state: WatchState, halt: () => void) {
    this.#state = state;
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
    this.#base = Math.min(bytes, this.#idleBytes + inputBytes);
    this.#isBaseUncertain = this.#idleBytes - BARE_THREAD_BYTES > slack / 2;
    if (bytes - this.#idleBytes > slack) {
      try {
        if (this.#idleBytes === -Infinity) becomeWatchable();
        this.#base = measureLive(this.#idleBytes + slack / 4);
      } catch (cause) {
        throw cannotWatch("its inspector is closed to it", { cause });
      }
      this.#idleBytes = this.#base - inputBytes;
      this.#isBaseUncertain = false;
    }
    this.#threshold = this.#isBaseUncertain ? slack / 2 : limit;
    return input;
  }

  /** Starts the watch. */
  begin(): void {
    const state = this.#state;
    this.#last = { bytes: this.#base, atMs: nowMs() };
    state.fields[Field.LIMIT_BYTES] = this.#limit;
    // Growth shows in resident memory, which the watcher sees for itself. An uncertain base does not.
    state.fields[Field.SAFE_MS] = this.#isBaseUncertain ? 0 : Infinity;
    // A task runs on a main thread only in a process of its own.
    if (threads.isMainThread)
      state.fields[Field.START_RSS_BYTES] = residentBytes() || state.read(Field.START_RSS_BYTES);
    state.advance();
    state.notify();
    this.#isWatching = true;
  }

  /** Answers an interrupt, which may come at any point of any code. */
  probe(): void {
    if (this.#isWatching) {
      const bytes = this.#enforce();
      const atMs = nowMs();
      const bytesPerMs = Math.max(1, bytes - this.#last.bytes) / (atMs - this.#last.atMs);
      this.#state.fields[Field.SAFE_MS] = (this.#base + this.#threshold - bytes) / bytesPerMs / 4;
      this.#last = { bytes, atMs };
    }
    this.#state.countProbe();
  }

  /** Ends the watch, if there is one, with a last check: the task may have been too quick for an interrupt. */
  end(): void {
    if (!this.#isWatching) return;
    this.#isWatching = false;
    this.#enforce();
    if (!this.#state.advance()) this.#halt();
  }

  /** Halts the thread if the task is over its limit, and otherwise returns the present figure. */
  #enforce(): number {
    const limit = this.#limit;
    let bytes = measure();
    if (this.#isBaseUncertain) this.#base = Math.min(this.#base, bytes);
    if (bytes - this.#base <= this.#threshold) return bytes;
    bytes = measureLive(this.#isBaseUncertain ? 0 : this.#base + limit / 2);
    if (this.#isBaseUncertain) this.#base = Math.min(this.#base, bytes);
    this.#isBaseUncertain = false;
    const held = bytes - this.#base;
    if (held > limit) {
      this.#state.markOverLimit(this.#state.sequence, held);
      this.#halt();
    }
    // A task that lives near its limit must not collect at every interrupt.
    this.#threshold = Math.max(limit, held + limit * SLACK);
    return bytes;
  }
}
