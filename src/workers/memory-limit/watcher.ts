import { after, nowMs } from "../../internal/platform/clock.ts";
import { Field, isWatched, residentBytes, type WatchState } from "./watch-state.ts";

/** The bounds on the time between ticks. Within them, it is what the task needs to get near its limit. */
const MIN_TICK_MS = 2;
const MAX_TICK_MS = 10;
/** More than any task can fill. */
const FASTEST_BYTES_PER_MS = 8_000_000;
/** An interrupt costs its thread tens of microseconds, so a task that is not growing gets few. */
const MAX_QUIET_MS = 20;
/** An interrupt goes unanswered during a native call, or if the thread could not be reached yet. */
const MAX_UNANSWERED_MS = 50;
/** The share of the limit by which the process may grow before an interrupt, however quiet the task was. */
const MAX_UNCHECKED_GROWTH = 0.03;

/** What a watcher does. */
export interface WatchActions {
  /** Has the watched thread call its limiter's `probe`. */
  interrupt(): void;
  /** Is called on each tick while a task is watched or over its limit. */
  onTick(sequence: number, rssBytes: number): void;
}

/** Decides when a thread is to measure itself. It sleeps while no task there has a limit. */
export class Watcher {
  readonly #state: WatchState;
  readonly #actions: WatchActions;
  #sequence = 0;
  /** How things stood at the last interrupt, or when the task was first seen. */
  #last = { atMs: 0, rssBytes: 0, probes: -1 };
  #isClosed = false;

  constructor(state: WatchState, actions: WatchActions) {
    this.#state = state;
    this.#actions = actions;
    this.#tick();
  }

  /** Stops for good. */
  close(): void {
    this.#isClosed = true;
    this.#state.notify();
  }

  readonly #tick = (): void => {
    if (this.#isClosed) return;
    const state = this.#state;
    const { sequence } = state;
    const isNew = sequence !== this.#sequence;
    this.#sequence = sequence;
    let delayMs = Math.min(state.read(Field.SAFE_MS), state.read(Field.LIMIT_BYTES) / FASTEST_BYTES_PER_MS);
    if (isWatched(sequence) || state.overLimitBytes > 0) {
      const rssBytes = residentBytes();
      this.#actions.onTick(sequence, rssBytes);
      if (this.#hasGrown(rssBytes)) delayMs = 0;
      if (isNew) this.#last = { atMs: nowMs(), rssBytes, probes: -1 };
      else if (this.#isDue(rssBytes)) this.#interrupt(rssBytes);
    } else if (!isNew) {
      void state.change(sequence).then(this.#tick);
      return;
    }
    after(Math.min(Math.max(delayMs || 0, MIN_TICK_MS), MAX_TICK_MS), this.#tick, { keepsAlive: false });
  };

  #isDue(rssBytes: number): boolean {
    const state = this.#state;
    const sinceMs = nowMs() - this.#last.atMs;
    if (state.probes === this.#last.probes) return sinceMs >= (state.probes === 0 ? 0 : MAX_UNANSWERED_MS);
    if (this.#hasGrown(rssBytes)) return true;
    return sinceMs >= Math.min(state.read(Field.SAFE_MS) || 0, MAX_QUIET_MS);
  }

  #hasGrown(rssBytes: number): boolean {
    return rssBytes - this.#last.rssBytes > this.#state.read(Field.LIMIT_BYTES) * MAX_UNCHECKED_GROWTH;
  }

  #interrupt(rssBytes: number): void {
    this.#last = { atMs: nowMs(), rssBytes, probes: this.#state.probes };
    this.#actions.interrupt();
  }
}
