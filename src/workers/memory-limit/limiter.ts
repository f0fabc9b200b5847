import { nowMs } from "../../platform/clock.ts";
import { builtin, threads } from "../../platform/node.ts";
import { attachThisWorker, cannotWatch } from "./interrupt.ts";
import { CollectionBudget, PEAK_RESOLUTION_BYTES, PeakSampler } from "./peak.ts";
import { ResidentCollector } from "./resident.ts";
import { ThreadMemory } from "./thread-memory.ts";
import { untrackableMemory } from "./uncounted.ts";
import { FASTEST_BYTES_PER_MS, Field, residentBytes, type WatchState } from "./watch-state.ts";

/** The share of a limit that a measurement may be off by. The promise is only for tasks that hold under half. */
const SLACK = 0.25;

/** About what a thread holds before any task. Whatever it holds beyond that, a task may let go of. */
const BARE_THREAD_BYTES = 8_000_000;

/** The most that a peak can include of what earlier tasks left alive, when runs follow each other quickly. */
const MAX_PEAK_DRIFT_BYTES = 16 * 1024 * 1024;

/** An interrupt costs tens of microseconds, so a task that is not growing gets one at most this often. */
const MIN_QUIET_MS = 4;
const MAX_QUIET_MS = 16;

/** What a thread does before its first task with a limit. */
function becomeWatchable(): ThreadMemory {
  // A process still sees such memory as resident.
  const unseen = threads.isMainThread ? undefined : untrackableMemory();
  if (unseen !== undefined)
    throw cannotWatch(
      "run: maxMemoryBytes",
      `its built-ins are frozen, which hides ${unseen}. Use a processPool, or an execArgv without --frozen-intrinsics`,
    );
  try {
    if (!threads.isMainThread) attachThisWorker();
    // From V8 13 (Node 24) on, a loop around `new Array(1000)` is compiled with no check for interrupts, so
    // nothing can measure or end its thread. Only a flag for the whole process turns that off. There is no
    // upper bound on the version: a V8 that drops the flag says so on stderr.
    if (Number.parseInt(process.versions.v8, 10) >= 13)
      builtin("v8").setFlagsFromString("--no-turboshaft-loop-unrolling");
    const memory = new ThreadMemory();
    memory.live(Infinity);
    return memory;
  } catch (cause) {
    throw cannotWatch("run: maxMemoryBytes", "its inspector is closed to it", { cause });
  }
}

/** Holds the tasks of one thread to their `maxMemoryBytes`, collecting garbage as seldom as it can. */
export class MemoryLimiter {
  readonly #state: WatchState;
  readonly #halt: () => void;
  /** A task runs on a main thread only in a process of its own, whose resident memory is watched too. */
  readonly #resident: ResidentCollector | undefined;
  readonly #peak = new PeakSampler();
  readonly #baseBudget = new CollectionBudget();
  #memory!: ThreadMemory;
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
  #wantsPeak = false;
  #isWatching = false;
  /** An interrupt came while the task was exempt. */
  #isCheckOwed = false;

  constructor(state: WatchState, halt: () => void) {
    this.#state = state;
    this.#halt = halt;
    this.#resident = threads.isMainThread ? new ResidentCollector(state) : undefined;
  }

  /**
   * Reads a task's input and returns it, and finds what the thread holds with that.
   * With `wantsPeak`, the watch state has the task's peak from now on.
   */
  prepare(limit: number, source: { readInput(): unknown }, wantsPeak: boolean): unknown {
    this.#state.write(Field.PEAK_BYTES, 0);
    const memory = this.#memory ?? this.#setUp(source);
    const before = memory.used();
    const input = source.readInput();
    const bytes = memory.used();
    this.#limit = limit;
    this.#wantsPeak = wantsPeak;
    const startBytes = this.#findBase(bytes, Math.max(0, bytes - before));
    if (wantsPeak) this.#peak.reset(startBytes);
    this.#threshold = this.#isBaseUncertain ? (limit * SLACK) / 2 : limit;
    return input;
  }

  /** Starts the watch. */
  begin(): void {
    const state = this.#state;
    const atMs = nowMs();
    this.#last = { bytes: this.#base, atMs };
    state.write(Field.LIMIT_BYTES, this.#limit);
    // The first interrupt comes early, to learn how fast the task grows.
    state.write(Field.DUE_AT_MS, atMs + (this.#isBaseUncertain ? 0 : this.#quietMs(this.#base) / 2));
    if (this.#resident !== undefined)
      state.write(Field.START_RSS_BYTES, residentBytes() || state.read(Field.START_RSS_BYTES));
    state.advance();
    state.notify();
    this.#isWatching = true;
  }

  /** Answers an interrupt, which may come at any point of any code. */
  probe(): void {
    this.#state.answer(() => {
      if (this.#state.read(Field.IS_EXEMPT) === 1) this.#isCheckOwed = true;
      else if (this.#isWatching) this.#check();
      // A process waits here for its end. A thread has to leave the interrupt first.
      if (this.#resident === undefined) return;
      if (this.#state.overLimitBytes > 0 || !this.#resident.collect()) this.#halt();
    });
  }

  /** Stops measuring the task until `resume`, for memory that is not its own and is garbage by then. */
  pause(): void {
    if (this.#isWatching) this.#state.write(Field.IS_EXEMPT, 1);
  }

  /** Makes up for a check that was missed, or a task that is mostly paused would seldom have one. */
  resume(): void {
    if (!this.#isWatching) return;
    if (this.#isCheckOwed) {
      this.#check();
      if (this.#state.overLimitBytes > 0) this.#halt();
    }
    this.#isCheckOwed = false;
    this.#state.write(Field.IS_EXEMPT, 0);
  }

  /**
   * Ends the watch, if there is one, with a last check: the task may have been too quick for an interrupt.
   * Returns the task's peak, if that was wanted.
   */
  end(): number | undefined {
    if (!this.#isWatching) return undefined;
    this.#isWatching = false;
    if (this.#state.overLimitBytes > 0) this.#halt();
    const bytes = this.#enforce(this.#memory.used());
    if (this.#wantsPeak && this.#state.overLimitBytes === 0)
      this.#peak.finish(this.#memory, this.#base, bytes);
    if (!this.#state.advance()) this.#halt();
    return this.#wantsPeak ? this.#peak.bytes : undefined;
  }

  #setUp(source: { readInput(): unknown }): ThreadMemory {
    try {
      this.#memory = becomeWatchable();
      return this.#memory;
    } catch (error) {
      // Or the input would be taken for the next run's.
      source.readInput();
      throw error;
    }
  }

  /** Sets the base, with a collection if the last one is out of date. Returns the thread's figure after that. */
  #findBase(bytes: number, inputBytes: number): number {
    const wantsPeak = this.#wantsPeak;
    const slack = this.#limit * SLACK;
    const addedBytes = bytes - this.#idleBytes;
    const droppableBytes = this.#idleBytes - BARE_THREAD_BYTES;
    const isNeeded = addedBytes > Math.min(slack, wantsPeak ? MAX_PEAK_DRIFT_BYTES : Infinity);
    // A peak needs a more exact base than a limit does, and gets one while there is time for that.
    const isUseful = wantsPeak && Math.max(addedBytes, droppableBytes) > 2 * PEAK_RESOLUTION_BYTES;
    if (!isNeeded && !(isUseful && this.#baseBudget.hasTime)) {
      this.#base = Math.min(bytes, this.#idleBytes + inputBytes);
      this.#isBaseUncertain = droppableBytes > slack / 2;
      return bytes;
    }
    const startMs = nowMs();
    const toleranceBytes = wantsPeak ? PEAK_RESOLUTION_BYTES : slack / 4;
    const lowBytes = this.#idleBytes + toleranceBytes;
    // One collection does not show that a buffer has been dropped.
    this.#base = this.#memory.live(droppableBytes > toleranceBytes ? 0 : lowBytes, lowBytes + inputBytes);
    if (!isNeeded) this.#baseBudget.spend(startMs);
    this.#idleBytes = this.#base - inputBytes;
    this.#isBaseUncertain = false;
    return this.#base;
  }

  /** Measures the running task, and says when to do so again. */
  #check(): void {
    if (this.#state.overLimitBytes > 0) return;
    const usedBytes = this.#memory.used();
    const bytesPerMs = Math.max(1, usedBytes - this.#last.bytes) / (nowMs() - this.#last.atMs);
    let bytes = this.#enforce(usedBytes);
    if (this.#state.overLimitBytes > 0) return;
    if (this.#wantsPeak) bytes = this.#samplePeak(bytes);
    const untilThresholdMs = (this.#base + this.#threshold - bytes) / bytesPerMs;
    const atMs = nowMs();
    this.#last = { bytes, atMs };
    this.#state.write(Field.DUE_AT_MS, atMs + Math.min(untilThresholdMs / 4, this.#quietMs(bytes)));
  }

  /** How long the task may go unchecked, since it can start to grow at any moment. */
  #quietMs(bytes: number): number {
    // Under a generous limit, the peak must still show what a tight one would see.
    if (this.#wantsPeak) return MIN_QUIET_MS;
    const untilLimitMs = (this.#base + this.#limit - bytes) / FASTEST_BYTES_PER_MS;
    return Math.min(Math.max(untilLimitMs, MIN_QUIET_MS), MAX_QUIET_MS);
  }

  #samplePeak(usedBytes: number): number {
    const bytes = this.#peak.sample(this.#memory, this.#base, usedBytes);
    this.#state.write(Field.PEAK_BYTES, this.#peak.bytes);
    return bytes;
  }

  /** Marks the task if it is over its limit, and returns the thread's figure. */
  #enforce(usedBytes: number): number {
    const limit = this.#limit;
    const wasUncertain = this.#isBaseUncertain;
    if (wasUncertain) this.#base = Math.min(this.#base, usedBytes);
    if (usedBytes - this.#base <= this.#threshold) return usedBytes;
    const bytes = wasUncertain
      ? this.#memory.live(0)
      : this.#memory.live(this.#base + limit / 2, this.#base + limit);
    if (wasUncertain) this.#base = Math.min(this.#base, bytes);
    this.#isBaseUncertain = false;
    const held = bytes - this.#base;
    if (held > limit) this.#state.markOverLimit(this.#state.sequence, held);
    // A task that lives near its limit must not collect at every interrupt.
    this.#threshold = Math.max(limit, held + limit * SLACK);
    return bytes;
  }
}
