import { after, nowMs } from "../../internal/platform/clock.ts";
import { type Gauge, isWatched, Reading, residentBytes } from "./gauge.ts";

/** The bounds on the time between ticks. Within them, it is what the task needs to get near its limit. */
const MIN_TICK_MS = 2;
const MAX_TICK_MS = 10;
/** More than any task can fill. */
const FASTEST_BYTES_PER_MS = 8_000_000;
/** A poke costs its thread tens of microseconds, so a task that is not growing gets few. */
const MAX_QUIET_MS = 20;
/** A poke goes unanswered during a native call, or if the thread could not be reached yet. */
const MAX_UNANSWERED_MS = 50;
/** The share of the limit by which the process may grow before a poke, however quiet the task was. */
const ALARMING_GROWTH = 0.03;

/** What a watcher does. */
export interface WatchActions {
  /** Has the watched thread call its meter's `probe`. */
  interrupt(): void;
  /** Is called on each tick while a task is watched or condemned. */
  look(epoch: number, rssBytes: number): void;
}

/** Decides when a thread is to measure itself. It sleeps while no task there has a limit. */
export class Watcher {
  readonly #gauge: Gauge;
  readonly #actions: WatchActions;
  #epoch = 0;
  /** How things stood at the last poke, or when the task was first seen. */
  #last = { atMs: 0, rssBytes: 0, probes: -1 };
  #isClosed = false;

  constructor(gauge: Gauge, actions: WatchActions) {
    this.#gauge = gauge;
    this.#actions = actions;
    this.#tick();
  }

  /** Stops for good. */
  close(): void {
    this.#isClosed = true;
    this.#gauge.notify();
  }

  readonly #tick = (): void => {
    if (this.#isClosed) return;
    const gauge = this.#gauge;
    const { epoch } = gauge;
    const isNew = epoch !== this.#epoch;
    this.#epoch = epoch;
    let delayMs = Math.min(
      gauge.read(Reading.SAFE_MS),
      gauge.read(Reading.LIMIT_BYTES) / FASTEST_BYTES_PER_MS,
    );
    if (isWatched(epoch) || gauge.verdict > 0) {
      const rssBytes = residentBytes();
      this.#actions.look(epoch, rssBytes);
      if (this.#isAlarming(rssBytes)) delayMs = 0;
      if (isNew) this.#last = { atMs: nowMs(), rssBytes, probes: -1 };
      else if (this.#isDue(rssBytes)) this.#interrupt(rssBytes);
    } else if (!isNew) {
      void gauge.change(epoch).then(this.#tick);
      return;
    }
    after(Math.min(Math.max(delayMs || 0, MIN_TICK_MS), MAX_TICK_MS), this.#tick, { keepsAlive: false });
  };

  #isDue(rssBytes: number): boolean {
    const gauge = this.#gauge;
    const sinceMs = nowMs() - this.#last.atMs;
    if (gauge.probes === this.#last.probes) return sinceMs >= (gauge.probes === 0 ? 0 : MAX_UNANSWERED_MS);
    if (this.#isAlarming(rssBytes)) return true;
    return sinceMs >= Math.min(gauge.read(Reading.SAFE_MS) || 0, MAX_QUIET_MS);
  }

  #isAlarming(rssBytes: number): boolean {
    return rssBytes - this.#last.rssBytes > this.#gauge.read(Reading.LIMIT_BYTES) * ALARMING_GROWTH;
  }

  #interrupt(rssBytes: number): void {
    this.#last = { atMs: nowMs(), rssBytes, probes: this.#gauge.probes };
    this.#actions.interrupt();
  }
}
