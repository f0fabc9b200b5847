// What `maxResidentBytes` does between a child's jobs. resident.ts has what it does during them.

import { formatBytes } from "../../common/size.ts";
import { nowMs } from "../../platform/clock.ts";
import { Kind } from "../job-header.ts";
import type { Death } from "../scheduler/pool-endpoint.ts";
import { shrinkBelow } from "./resident.ts";
import { Field, residentBytes, type WatchState } from "./watch-state.ts";

/** Reading resident memory costs as much as a small task, and little can change in this time. */
const MIN_GAP_MS = 0.5;

/** How the pool describes a child that was stopped at its ceiling. */
export function ceilingDeath(used: number, limit: number): Pick<Death, "why" | "ceiling"> {
  const why = `it had ${formatBytes(used)} of resident memory, and maxResidentBytes is ${formatBytes(limit)}`;
  return { why, ceiling: { used, limit } };
}

/** Follows how much of its room a child has used. Its room is the ceiling less what it held when it had loaded. */
export class Ceiling {
  readonly #state: WatchState;
  readonly #maxBytes: number;
  /** The resident memory before the present job, if that is a load. */
  #beforeLoadBytes: number | undefined;
  #checkedAtMs = 0;
  /** Until it has run a task, a replacement would be no smaller. */
  #isFresh = true;

  constructor(state: WatchState, maxBytes: number) {
    this.#state = state;
    this.#maxBytes = maxBytes;
    state.write(Field.CEILING_BYTES, maxBytes);
    state.write(Field.LOADED_RSS_BYTES, residentBytes());
  }

  /** Notes that a job begins. */
  beginJob(kind: number): void {
    if (kind === Kind.LOAD) this.#beforeLoadBytes = residentBytes();
    if (kind === Kind.RUN) this.#isFresh = false;
  }

  /** Notes that the child has started, or has finished a job. `false` means that what it loaded does not fit. */
  endJob(): boolean {
    const state = this.#state;
    const beforeBytes = this.#beforeLoadBytes;
    this.#beforeLoadBytes = undefined;
    if (!this.#isFresh && beforeBytes === undefined) return true;
    let rssBytes = residentBytes();
    if (rssBytes > this.#maxBytes) rssBytes = shrinkBelow(this.#maxBytes);
    if (rssBytes > this.#maxBytes) {
      state.write(Field.OVER_CEILING_BYTES, rssBytes);
      return false;
    }
    // What tasks have left behind must not pass for something that was loaded.
    const loadedBytes = this.#isFresh
      ? rssBytes
      : state.read(Field.LOADED_RSS_BYTES) + Math.max(0, rssBytes - (beforeBytes as number));
    if (loadedBytes > 0) state.write(Field.LOADED_RSS_BYTES, loadedBytes);
    return true;
  }

  /**
   * Whether half of the room is used, even without garbage, once `inputBytes` more have come.
   * `beforeCollecting` is called if that takes a while.
   */
  isHalfUsed(inputBytes: number, beforeCollecting: () => void): boolean {
    const atMs = nowMs();
    if (this.#isFresh || (inputBytes === 0 && atMs - this.#checkedAtMs < MIN_GAP_MS)) return false;
    this.#checkedAtMs = atMs;
    const halfBytes = (this.#state.read(Field.LOADED_RSS_BYTES) + this.#maxBytes) / 2 - inputBytes;
    if (!(residentBytes() > halfBytes)) return false;
    beforeCollecting();
    return shrinkBelow(halfBytes) > halfBytes;
  }
}
