import { after, afterTurn, type Cancel, nowMs } from "../../internal/platform/clock.ts";
import { detached } from "../../internal/platform/context.ts";
import { timeoutError } from "../../pool/execution.ts";
import type { Lane } from "./in-flight-runs.ts";
import type { Link } from "./pool-endpoint.ts";

/** Aborts a lane's task at its timeout. One timer serves all, since the pool is not told of each start. */
export class Watchdog {
  readonly #lane: Lane;
  readonly #link: Link;
  #cancel: Cancel | undefined;
  /** When the timer fires. No run that is dealt can time out before then. */
  #atMs = Infinity;

  constructor(lane: Lane, link: Link) {
    this.#lane = lane;
    this.#link = link;
  }

  /** Makes sure of a look at the lane within `delayMs`. */
  watch(delayMs: number): void {
    const atMs = nowMs() + delayMs;
    if (atMs >= this.#atMs) return;
    this.#cancel?.();
    this.#atMs = atMs;
    // The turn lets in news of a task that finished in time while this thread was busy.
    this.#cancel = detached(() =>
      after(Math.ceil(delayMs), () => afterTurn(() => this.#check()), { keepsAlive: false }),
    );
  }

  /** Drops the timer. */
  close(): void {
    this.#cancel?.();
  }

  #check(): void {
    const lane = this.#lane;
    let delayMs = Infinity;
    this.#atMs = Infinity;
    for (let index = 0; index < lane.length; index++) {
      const run = lane.at(index);
      const { timeoutMs } = run.settings;
      if (timeoutMs === Infinity || run.stop !== undefined) continue;
      const ranMs = this.#link.ranMs(run);
      if (ranMs < timeoutMs) delayMs = Math.min(delayMs, timeoutMs - ranMs);
      else run.member?.abort(run, timeoutError(run.task.name, timeoutMs));
    }
    if (delayMs !== Infinity) this.watch(delayMs);
  }
}
