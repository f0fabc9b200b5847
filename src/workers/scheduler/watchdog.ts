import { after, afterTurn, type Cancel, nowMs } from "../../platform/clock.ts";
import { detached } from "../../platform/context.ts";
import { timeoutError } from "../../pool/execution.ts";
import type { InFlightJobs } from "./in-flight-jobs.ts";
import type { PoolEndpoint } from "./pool-endpoint.ts";

/** Aborts a worker's task at its timeout. One timer serves all its jobs, since the pool is not told of each start. */
export class Watchdog {
  readonly #inFlight: InFlightJobs;
  readonly #endpoint: PoolEndpoint;
  #cancel: Cancel | undefined;
  /** When the timer fires. No job in flight can time out before then. */
  #atMs = Infinity;

  constructor(inFlight: InFlightJobs, endpoint: PoolEndpoint) {
    this.#inFlight = inFlight;
    this.#endpoint = endpoint;
  }

  /** Makes sure that the jobs are checked within `delayMs`. */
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
    const inFlight = this.#inFlight;
    let delayMs = Infinity;
    this.#atMs = Infinity;
    for (let index = 0; index < inFlight.length; index++) {
      const job = inFlight.at(index);
      const { timeoutMs } = job.settings.limits;
      if (job.task === undefined || timeoutMs === Infinity || job.stop !== undefined) continue;
      const ranMs = this.#endpoint.ranMs(job);
      if (ranMs < timeoutMs) delayMs = Math.min(delayMs, timeoutMs - ranMs);
      else job.worker?.abort(job, timeoutError(job.task.name, timeoutMs));
    }
    if (delayMs !== Infinity) this.watch(delayMs);
  }
}
