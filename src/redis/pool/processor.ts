import type { Job } from "bullmq";
import { TaskLoadError } from "../../core/errors.ts";
import { show } from "../../core/text.ts";
import type { ThreadPool } from "../../pool/pool.ts";
import type { Task } from "../../pool/task.ts";
import { type Outcome, type ResultRecord, readJob, VERSION, writeResult } from "../format/records.ts";
import { lostServerError } from "./dispatcher.ts";

/** BullMQ copies each return value into its event stream, which keeps 10,000 events and which every pool reads. */
const MAX_INLINE_BYTES = 4096;
const MAX_NAMES_SHOWN = 20;

/** What a processor works with. */
export interface ProcessorParts {
  /** How errors refer to the server. */
  readonly label: string;
  readonly tasks: ReadonlyMap<string, Task<unknown, unknown>>;
  readonly pool: ThreadPool;
  /** Stores a long result with its job, if this server still holds that. */
  readonly storeApart: (job: Job, text: string) => Promise<unknown>;
}

/** Turns jobs into runs on a local pool. A task's failure is the result of its job, so it crosses whole. */
export class Processor {
  readonly #parts: ProcessorParts;
  readonly #running = new Map<string | undefined, AbortController>();

  constructor(parts: ProcessorParts) {
    this.#parts = parts;
  }

  /** Aborts the task of a job, if it is running here. */
  abort(id: string): void {
    this.#running.get(id)?.abort();
  }

  /** Runs a job. It rejects only to have BullMQ queue the job again, or when Redis refuses the result. */
  async process(job: Job): Promise<ResultRecord> {
    const { label, pool, storeApart } = this.#parts;
    const attemptsLeft = (job.opts.attempts || 1) - job.attemptsStarted;
    const controller = new AbortController();
    // The same job comes again if this server lost its lease on it.
    this.#running.get(job.id)?.abort();
    this.#running.set(job.id, controller);
    let outcome: Outcome;
    let resultBytes = Infinity;
    try {
      // BullMQ queues the job of a dead server again, however often it has started.
      if (attemptsLeft < 0) throw lostServerError(job.name);
      const what = `${label} got a job for task ${show(job.name)} that`;
      const { input, timeoutMs, maxBytes, maxPayloadBytes } = readJob(what, job.data);
      resultBytes = maxPayloadBytes;
      const options = { signal: controller.signal, timeoutMs, maxBytes };
      outcome = { value: await pool.run(this.#find(job.name), input, options) };
    } catch (error) {
      if (attemptsLeft > 0 && Object(error).code === "ERR_WORKER_CRASHED") throw error;
      outcome = { error };
    } finally {
      if (this.#running.get(job.id) === controller) this.#running.delete(job.id);
    }
    const what = `The ${"value" in outcome ? "result" : "error"} of task ${show(job.name)}`;
    const { record, bytes } = writeResult(outcome, { what, maxBytes: resultBytes });
    if (bytes <= MAX_INLINE_BYTES) return record;
    await storeApart(job, JSON.stringify(record));
    return { v: VERSION, apart: true };
  }

  #find(name: string): Task<unknown, unknown> {
    const { label, tasks } = this.#parts;
    const task = tasks.get(name);
    if (task !== undefined) return task;
    const names = [...tasks.keys()].slice(0, MAX_NAMES_SHOWN).map(show).join(", ");
    throw new TaskLoadError(
      `${label} has no task ${show(name)}. Add it to the tasks of every serveTasks on this queue; ` +
        `this one has ${names}${tasks.size > MAX_NAMES_SHOWN ? " and more" : ""}`,
    );
  }
}
