/*
 * The bounds on a child process's resident memory. One comes with a task's `maxMemoryBytes`, for what the heap
 * statistics miss. The other is the pool's `maxResidentBytes`, the ceiling. Both work alike:
 *
 *   under half way   nothing happens
 *   over half way    the supervisor interrupts the main thread, which collects garbage now and then
 *   over the bound   the main thread collects all that it can, and stops if that is not enough. If it is in a
 *                    native call and goes on growing, the supervisor does not wait for it
 */

import { after, nowMs } from "../../platform/clock.ts";
import { collectGarbage } from "../../platform/inspector/collect-garbage.ts";
import { findInstances } from "../../platform/inspector/find-instances.ts";
import { releaseWeakTargets } from "../../platform/weak-refs.ts";
import { FASTEST_BYTES_PER_MS, Field, isWatched, residentBytes, type WatchState } from "./watch-state.ts";

const MIB = 1024 * 1024;
/** What resident memory may grow by beyond twice the limit: the young generation, code, the collector's own. */
const LIMIT_SLACK_BYTES = 128 * MIB;
/** Over half way, a collection follows growth by this share of the rest. */
const COLLECTION_STEP = 1 / 8;
/** It also follows this many times the CPU time that the last one took, since garbage first fills freed memory. */
const WORK_PER_COLLECTION = 10;
/** How much further a process that is over its bound may grow, and for how long, before it has collected. */
const GRACE_BYTES = 8 * MIB;
const GRACE_MS = 2000;
const MIN_TICK_MS = 1;
const MAX_TICK_MS = 20;

/** The resident memory from which garbage is collected, and above which the process is stopped. */
function boundsOf(state: WatchState, sequence: number): { halfBytes: number; maxBytes: number } {
  const ceiling = state.read(Field.CEILING_BYTES) || Infinity;
  const start = state.read(Field.START_RSS_BYTES);
  const isLimited = isWatched(sequence) && state.read(Field.IS_EXEMPT) === 0;
  const room = isLimited ? 2 * state.read(Field.LIMIT_BYTES) + LIMIT_SLACK_BYTES : Infinity;
  return {
    halfBytes: Math.min((state.read(Field.LOADED_RSS_BYTES) + ceiling) / 2, start + room / 2, ceiling),
    maxBytes: Math.min(ceiling, start + room),
  };
}

/** Records which bound was passed. `false` means that it was a task's, and the task has ended since. */
function markOverBound(state: WatchState, sequence: number, rssBytes: number): boolean {
  if (rssBytes <= (state.read(Field.CEILING_BYTES) || Infinity))
    return state.markOverLimit(sequence, rssBytes - state.read(Field.START_RSS_BYTES));
  state.write(Field.OVER_CEILING_BYTES, rssBytes);
  return true;
}

function cpuMs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/** Collects garbage, with what it owns outside the heap, and returns the resident memory after that. */
function collectedBytes(): number {
  releaseWeakTargets();
  // The second collection runs the finalizers of the first, and waits until its buffers are freed.
  if (collectGarbage()) collectGarbage();
  return residentBytes();
}

/** Gives back all that V8 can, unless the process is under `bytes` before that. Returns its resident memory. */
export function shrinkBelow(bytes: number): number {
  const rssBytes = collectedBytes();
  if (!(rssBytes > bytes)) return rssBytes;
  // A search of the heap is the one synchronous call that also shrinks it.
  findInstances({});
  return collectedBytes();
}

/** The main thread's part. */
export class ResidentCollector {
  readonly #state: WatchState;
  #rssBytes = 0;
  #dueAtCpuMs = 0;

  constructor(state: WatchState) {
    this.#state = state;
  }

  /** Collects garbage if that is due. Returns `false` if the process is over a bound even so, and must stop. */
  collect(): boolean {
    const state = this.#state;
    const { sequence } = state;
    const { halfBytes, maxBytes } = boundsOf(state, sequence);
    const rssBytes = residentBytes();
    if (!(rssBytes > halfBytes)) return true;
    const startMs = cpuMs();
    const hasGrown = rssBytes - this.#rssBytes > (maxBytes - halfBytes) * COLLECTION_STEP;
    if (rssBytes <= maxBytes && !hasGrown && startMs < this.#dueAtCpuMs) return true;
    this.#rssBytes = shrinkBelow(maxBytes);
    const endMs = cpuMs();
    this.#dueAtCpuMs = endMs + (endMs - startMs) * WORK_PER_COLLECTION;
    return !(this.#rssBytes > maxBytes && markOverBound(state, sequence, this.#rssBytes));
  }
}

/** What a `ResidentWatcher` does. */
export interface ResidentActions {
  /** Has the main thread call `ResidentCollector.collect`. */
  interrupt(): void;
  /** Ends the process. The watch state says why. */
  stop(): void;
}

/** The supervisor's part. It sleeps while there is no bound. */
export class ResidentWatcher {
  readonly #state: WatchState;
  readonly #actions: ResidentActions;
  /** When the process was first seen over its bound, and how many interrupts had been answered by then. */
  #over: { rssBytes: number; atMs: number; probes: number } | undefined;
  #isAwake = false;

  constructor(state: WatchState, actions: ResidentActions) {
    this.#state = state;
    this.#actions = actions;
    this.wake();
  }

  /** Is called when there may be a new bound, or a task over its limit. */
  wake(): void {
    if (!this.#isAwake) this.#tick();
    else if (this.#state.overLimitBytes > 0) this.#actions.stop();
  }

  readonly #tick = (): void => {
    const state = this.#state;
    const { sequence } = state;
    const { halfBytes, maxBytes } = boundsOf(state, sequence);
    const rssBytes = residentBytes();
    if (!(rssBytes > maxBytes)) this.#over = undefined;
    else if (this.#hasUsedUpGrace(rssBytes)) markOverBound(state, sequence, rssBytes);
    if (state.overLimitBytes > 0 || state.read(Field.OVER_CEILING_BYTES) > 0) this.#actions.stop();
    else if (rssBytes > halfBytes) this.#actions.interrupt();
    this.#isAwake = maxBytes !== Infinity;
    if (!this.#isAwake) return;
    const delayMs = (maxBytes - rssBytes) / FASTEST_BYTES_PER_MS || MAX_TICK_MS;
    after(Math.min(Math.max(delayMs, MIN_TICK_MS), MAX_TICK_MS), this.#tick, { keepsAlive: false });
  };

  #hasUsedUpGrace(rssBytes: number): boolean {
    const { probes } = this.#state;
    // After an answer, the process was under its bound, so this is a new excess.
    if (this.#over?.probes !== probes) this.#over = { rssBytes, atMs: nowMs(), probes };
    return rssBytes - this.#over.rssBytes > GRACE_BYTES || nowMs() - this.#over.atMs > GRACE_MS;
  }
}
