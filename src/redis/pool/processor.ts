import type { Job } from "bullmq";
import { TaskLoadError } from "../../common/errors.ts";
import { show } from "../../common/text.ts";
import { isNoChannelError } from "../../pool/generator.ts";
import type { RunOptions, ThreadPool } from "../../pool/pool.ts";
import type { Task } from "../../pool/task.ts";
import { type Outcome, type ResultRecord, readJob, VERSION, writeResult } from "../format/records.ts";
import { lostServerError } from "./dispatcher.ts";
import { generatorError } from "./generators.ts";

/** BullMQ copies each return value into its event stream, which every pool reads. */
const MAX_INLINE_BYTES = 4096;
const MAX_NAMES_SHOWN = 20;

/** Stores the text of a long result with its job. */
export type StoreApart = (job: Job, text: string) => Promise<void>;

interface Running {
  readonly controller: AbortController;
  readonly run: Promise<unknown>;
}

/** Turns jobs into runs on a local pool. A task's failure is the result of its job, so it crosses whole. */
export class Processor {
  readonly #label: string;
  readonly #tasks: ReadonlyMap<string, Task<unknown, unknown>>;
  readonly #pool: ThreadPool;
  readonly #running = new Map<string | undefined, Running>();

  constructor(label: string, tasks: ReadonlyMap<string, Task<unknown, unknown>>, pool: ThreadPool) {
    this.#label = label;
    this.#tasks = tasks;
    this.#pool = pool;
  }

  /** Aborts the task of a job, if it is running here. */
  abort(id: string | undefined): void {
    this.#running.get(id)?.controller.abort();
  }

  /** Aborts every task, and waits until they have stopped. */
  async abortAll(): Promise<void> {
    const running = [...this.#running.values()];
    for (const { controller } of running) controller.abort();
    await Promise.allSettled(running.map(({ run }) => run));
  }

  /** Runs a job. It rejects only to have BullMQ queue the job again. */
  async process(job: Job, storeApart: StoreApart): Promise<ResultRecord> {
    const attemptsLeft = (job.opts.attempts || 1) - job.attemptsStarted;
    const task = `task ${show(job.name)}`;
    let outcome: Outcome;
    let resultBytes = Infinity;
    try {
      // BullMQ queues the job of a dead server again, however often it has started.
      if (attemptsLeft < 0) throw lostServerError(job.name);
      const what = `${this.#label} got a job for ${task} that`;
      const { input, limits, maxPayloadBytes } = readJob(what, job.data);
      resultBytes = maxPayloadBytes;
      outcome = { value: await this.#run(job, input, limits) };
    } catch (error) {
      if (attemptsLeft > 0 && Object(error).code === "ERR_WORKER_CRASHED") throw error;
      outcome = { error };
    }
    const what = `The ${"value" in outcome ? "result" : "error"} of ${task}`;
    const { record, bytes } = writeResult(outcome, { what, maxBytes: resultBytes });
    if (bytes <= MAX_INLINE_BYTES) return record;
    return storeApart(job, JSON.stringify(record)).then(
      () => ({ v: VERSION, apart: true }),
      (error) => writeResult({ error }, { what, maxBytes: Infinity }).record,
    );
  }

  async #run({ id, name }: Job, input: unknown, limits: RunOptions): Promise<unknown> {
    // The same job comes again if this server lost its lease on it.
    this.abort(id);
    const controller = new AbortController();
    const run = this.#pool.run(this.#find(name), input, { ...limits, signal: controller.signal });
    this.#running.set(id, { controller, run });
    try {
      return await run;
    } catch (error) {
      // The local pool's advice, to pass a channel, does not apply behind Redis.
      throw isNoChannelError(error, name) ? generatorError(name) : error;
    } finally {
      if (this.#running.get(id)?.run === run) this.#running.delete(id);
    }
  }

  #find(name: string): Task<unknown, unknown> {
    const task = this.#tasks.get(name);
    if (task !== undefined) return task;
    const names = [...this.#tasks.keys()].slice(0, MAX_NAMES_SHOWN).map(show).join(", ");
    throw new TaskLoadError(
      `${this.#label} has no task ${show(name)}. Add it to the tasks of every serveTasks on this queue; ` +
        `this one has ${names}${this.#tasks.size > MAX_NAMES_SHOWN ? " and more" : ""}`,
    );
  }
}
