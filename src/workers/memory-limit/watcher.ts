import { after, nowMs } from "../../platform/clock.ts";
import { Field, isWatched, type WatchState } from "./watch-state.ts";

/** The bounds on the time between ticks. Within them, the limiter says when it wants an interrupt. */
const MIN_TICK_MS = 1;
const MAX_TICK_MS = 8;
/** The time between ticks while tasks are too short to be interrupted. */
const BURST_TICK_MS = 4;
/** An interrupt goes unanswered during a native call. */
const MAX_UNANSWERED_MS = 50;
/** An answer may take several collections. One that a `vm` timeout has cut short never ends. */
const MAX_PROBE_MS = 5000;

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
  /** When the last interrupt was sent, how many had been answered by then, and how many more answers are due. */
  #sent = { atMs: 0, probes: -1, due: 0 };
  #isClosed = false;

  constructor(state: WatchState, actions: WatchActions) {
    this.#state = state;
    this.#actions = actions;
    this.#tick();
  }

  /** Whether an interrupt is on its way or being answered, so that the thread must not be terminated yet. */
  get isInterrupting(): boolean {
    return this.#isAnswerDue() || (this.#state.isProbing && nowMs() - this.#sent.atMs < MAX_PROBE_MS);
  }

  /** Interrupts the thread now, unless it has yet to answer the last time. */
  interrupt(): void {
    if (this.#isAnswerDue()) return;
    const { probes } = this.#state;
    // Interrupts pile up during a native call. If only some of them have been answered, the rest were lost.
    const due = probes === this.#sent.probes ? this.#sent.due + 1 : 1;
    this.#sent = { atMs: nowMs(), probes, due };
    this.#actions.interrupt();
  }

  /** Stops for good. */
  close(): void {
    this.#isClosed = true;
    this.#state.notify();
  }

  #isAnswerDue(): boolean {
    const { atMs, probes, due } = this.#sent;
    return ((this.#state.probes - probes) | 0) < due && nowMs() - atMs < MAX_UNANSWERED_MS;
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
      // The longer a native call takes, the less often its end is looked for. An answer may need action at once.
      if (delayMs < 0 && !state.isProbing) delayMs /= -8;
    } else if (!isNew) {
      void state.change(sequence).then(this.#tick);
      return;
    }
    after(Math.min(Math.max(Math.round(delayMs) || 0, MIN_TICK_MS), MAX_TICK_MS), this.#tick, {
      keepsAlive: false,
    });
  };
}
