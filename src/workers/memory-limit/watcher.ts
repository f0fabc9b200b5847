import { after, nowMs } from "../../platform/clock.ts";
import { Field, isWatched, type WatchState } from "./watch-state.ts";

/** The bounds on the time between ticks. Within them, the limiter says when it wants an interrupt. */
const MIN_TICK_MS = 1;
const MAX_TICK_MS = 8;
/** The time between ticks while tasks are too short to be interrupted. */
const BURST_TICK_MS = 4;
/** An interrupt goes unanswered during a native call. */
const MAX_UNANSWERED_MS = 50;

/** What a watcher does. */
export interface WatchActions {
  /** Has the watched thread call its limiter's `probe`. */
  interrupt(): void;
  /** Is called on each tick while a task is watched or over its limit. */
  onTick(): void;
}

/** Interrupts a thread when it is due to measure itself. It sleeps while no task there has a limit. */
export class Watcher {
  readonly #state: WatchState;
  readonly #actions: WatchActions;
  #sequence = 0;
  /** When the last interrupt was sent, and how many had been answered by then. */
  #sent = { atMs: 0, probes: -1 };
  #isClosed = false;

  constructor(state: WatchState, actions: WatchActions) {
    this.#state = state;
    this.#actions = actions;
    this.#tick();
  }

  /** Interrupts the thread now, unless it has yet to answer the last time. */
  interrupt(): void {
    const { probes } = this.#state;
    const atMs = nowMs();
    // A thread that has never answered may not have been attached in time.
    const patienceMs = probes === 0 ? BURST_TICK_MS : MAX_UNANSWERED_MS;
    if (probes === this.#sent.probes && atMs - this.#sent.atMs < patienceMs) return;
    this.#sent = { atMs, probes };
    this.#actions.interrupt();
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
    let delayMs = BURST_TICK_MS;
    if (isWatched(sequence) || state.overLimitBytes > 0) {
      this.#actions.onTick();
      delayMs = state.read(Field.DUE_AT_MS) - nowMs();
      // Timers fire on whole milliseconds.
      if (delayMs < MIN_TICK_MS / 2 && isWatched(sequence)) this.interrupt();
      // The longer an answer takes, the less often it is looked for.
      if (delayMs < 0) delayMs /= -8;
    } else if (!isNew) {
      void state.change(sequence).then(this.#tick);
      return;
    }
    after(Math.min(Math.max(Math.round(delayMs) || 0, MIN_TICK_MS), MAX_TICK_MS), this.#tick, {
      keepsAlive: false,
    });
  };
}
