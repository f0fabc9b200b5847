import { clearInterval, setInterval } from "node:timers";
import { setTimeout as sleep } from "node:timers/promises";
import { DeliveryError, WorkerCrashedError } from "../../common/errors.ts";
import { show } from "../../common/text.ts";
import { watchAbort } from "../../internal/calls/abort.ts";
import { ignore } from "../../internal/calls/calls.ts";
import { type Outcome, readResult } from "../format/records.ts";
import { Batcher } from "./batcher.ts";
import type { JobStatus, JobStore, NewJob } from "./job-store.ts";

/** How often each job is looked up, in case its event is missed. */
const POLL_MS = 500;
const POLL_BATCH = 1000;
/** No run waits for a removal, so many share a call. */
const REMOVAL_DELAY_MS = 20;
/** With this many jobs in Redis, a result read a moment later costs little, and saves a call for each. */
const BACKLOG_JOBS = 64;
const MAX_WITHDRAWAL_DELAY_MS = 500;

/** Is filled in before a run settles, if a server has taken its job and Redis can say so. */
export interface Timing {
  serverMs?: number;
}

/** What a run gives the dispatcher. */
export interface Request {
  readonly name: string;
  /** The text of the job's record, and the size of its input. */
  readonly data: string;
  readonly bytes: number;
  readonly signal: AbortSignal | undefined;
  readonly timing: Timing | undefined;
}

interface Job {
  readonly id: string;
  readonly name: string;
  readonly timing: Timing | undefined;
  /** Settles the run. Only the first call counts, and an abort's reason overrides any outcome. */
  readonly settle: (outcome: Outcome) => void;
  /** Resolves once no more attempts to add it are made. Removed any sooner, it could come back and run twice. */
  readonly added: Promise<void>;
  state: "adding" | "queued" | "withdrawing";
}

/** The error of a run whose server stopped renewing its lease. */
export function lostServerError(task: string): WorkerCrashedError {
  return new WorkerCrashedError(
    `The server of task ${show(task)} died, or lost its connection to Redis. ` +
      "The task may have run in part, in full or not at all; if it is safe to repeat, set attempts",
  );
}

/** Follows each job of a pool from its run's start until Redis holds nothing of it. See layout.ts. */
export class Dispatcher {
  readonly #store: JobStore;
  readonly #jobs = new Map<string, Job>();
  readonly #additions: Batcher<NewJob>;
  readonly #removals: Batcher<string>;
  /** The cleaning up that `close` waits for. */
  readonly #cleanups = new Set<Promise<unknown>>();
  readonly #poller: NodeJS.Timeout;
  #count = 0;
  #isPolling = false;

  constructor(store: JobStore) {
    this.#store = store;
    this.#additions = new Batcher((jobs) => store.add(jobs));
    this.#removals = new Batcher(
      async (ids) => void (await store.remove(ids)),
      () => sleep(REMOVAL_DELAY_MS),
    );
    this.#poller = setInterval(() => void this.#poll(), POLL_MS).unref();
  }

  /** Whether so many jobs are unfinished that their results had better come in batches. */
  get hasBacklog(): boolean {
    return this.#jobs.size >= BACKLOG_JOBS;
  }

  /** Adds a job, and settles once its task has stopped or cannot be reached. */
  run({ name, data, bytes, signal, timing }: Request): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const id = `${this.#store.id}-${this.#count++}`;
      const finish = (outcome: Outcome): void => {
        unwatch?.();
        if (signal?.aborted) reject(signal.reason);
        else if ("error" in outcome) reject(outcome.error);
        else resolve(outcome.value);
      };
      let isSettling = false;
      const settle = (outcome: Outcome): void => {
        if (timing === undefined) finish(outcome);
        else if (!isSettling) void this.#time(job).then(() => finish(outcome));
        isSettling = true;
      };
      const added = this.#additions.push([id, name, data], bytes).then(
        () => {
          if (job.state === "adding") job.state = "queued";
        },
        (error) => this.#giveUp(job, error),
      );
      const job: Job = { id, name, timing, settle, added, state: "adding" };
      this.#jobs.set(id, job);
      const unwatch = signal && watchAbort(signal, () => void this.#withdraw(job));
    });
  }

  /** Takes the result of a job. That of another pool's job, or one that came already, is ignored. */
  complete(id: string, text: string): void {
    const job = this.#jobs.get(id);
    if (job === undefined) return;
    this.#jobs.delete(id);
    this.#track(this.#collect(job, text)).catch(ignore);
  }

  /** Finishes cleaning up. Call it once every run has settled. */
  async close(): Promise<void> {
    clearInterval(this.#poller);
    await Promise.allSettled(this.#cleanups);
    this.#jobs.clear();
    await this.#store.close();
  }

  #track<T>(cleanup: Promise<T>): Promise<T> {
    this.#cleanups.add(cleanup);
    return cleanup.finally(() => this.#cleanups.delete(cleanup));
  }

  /** Redis answers in order, so this sees a job that a later call removes. */
  async #time({ id, timing }: Job): Promise<void> {
    if (timing !== undefined)
      timing.serverMs = (await this.#store.serverMs(id).catch(() => undefined)) ?? timing.serverMs;
  }

  async #collect(job: Job, text: string): Promise<void> {
    const what = `The result of task ${show(job.name)}`;
    try {
      const outcome =
        readResult(what, text) ?? readResult(what, (await this.#store.longResult(job.id)) ?? "{}");
      job.settle(outcome ?? { error: new DeliveryError(`${what} is not in Redis`) });
    } catch (error) {
      job.settle({ error });
    }
    await job.added;
    await this.#removals.push(job.id);
  }

  /** Fails a run at once, and goes on trying to take its job out of Redis. */
  #giveUp(job: Job, error: unknown): void {
    // A job that has left the map has completed, and its result may still be on its way.
    if (!this.#jobs.has(job.id)) return;
    void this.#withdraw(job);
    job.settle({ error });
  }

  async #withdraw(job: Job): Promise<void> {
    if (job.state === "withdrawing") return;
    job.state = "withdrawing";
    const remove = (): Promise<boolean> => {
      void this.#time(job);
      return this.#store.remove([job.id]);
    };
    // Repeated, because a server that has only just taken the job, or is reconnecting, hears nothing.
    for (let delayMs = 10; this.#jobs.has(job.id); delayMs = Math.min(delayMs * 2, MAX_WITHDRAWAL_DELAY_MS)) {
      try {
        if (await this.#track(job.added.then(remove))) break;
      } catch (error) {
        job.settle({ error });
        // An outage passes, but Redis would refuse the same command again.
        if (this.#store.connection.isUp) break;
      }
      await sleep(delayMs, undefined, { ref: false });
    }
    // A run that is still unsettled here was aborted, and gets its signal's reason.
    if (this.#jobs.delete(job.id)) job.settle({ value: undefined });
  }

  async #poll(): Promise<void> {
    if (this.#isPolling) return;
    this.#isPolling = true;
    const jobs = [...this.#jobs.values()].filter(({ state }) => state === "queued");
    try {
      for (let start = 0; start < jobs.length; start += POLL_BATCH) {
        const ids = jobs.slice(start, start + POLL_BATCH).map(({ id }) => id);
        for (const status of await this.#store.inspect(ids)) this.#onStatus(status);
      }
    } catch (error) {
      for (const job of jobs) this.#giveUp(job, error);
    }
    this.#isPolling = false;
  }

  #onStatus([id, state, text]: JobStatus): void {
    const job = this.#jobs.get(id);
    if (job === undefined) return;
    if (state === "completed") this.complete(id, text);
    else if (state === "abandoned") this.#giveUp(job, lostServerError(job.name));
    else {
      const why = state === "failed" ? `failed: ${text}` : "is gone: Redis lost its data, or it was removed";
      this.#giveUp(job, new DeliveryError(`The job of task ${show(job.name)} ${why}`));
    }
  }
}
