import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { ignore } from "../../internal/calls/calls.ts";
import { detached } from "../../platform/context.ts";
import type { Scripts } from "../connection/client.ts";
import { type Connection, MAX_BLOCK_MS } from "../connection/connection.ts";
import { fieldsOf } from "../format/records.ts";
import { type Layout, RESULT_FIELD } from "./layout.ts";
import { ADD, DROP_TICKET, INSPECT, REMOVE, TAKE_TICKET, UNCLAIMED_SECONDS } from "./scripts.ts";

/** A job to add: its id, its task's name, and the text of its record. */
export type NewJob = readonly [id: string, name: string, data: string];

/** A job that is not waiting or running, with its result or BullMQ's reason for failing it. */
export type JobStatus = [id: string, state: "completed" | "failed" | "abandoned" | "missing", text: string];

/** Receives the results of completed jobs. */
export interface CompletionListener {
  readonly hasBacklog: boolean;
  complete(id: string, result: string): void;
}

const BACKLOG_PAUSE_MS = 2;
const SCRIPTS = { ADD, DROP_TICKET, INSPECT, REMOVE, TAKE_TICKET };

/** A pool's view of its BullMQ queue. Every call is safe for Redis to see twice, or late. See layout.ts. */
export class JobStore {
  readonly connection: Connection;
  /** Tells this pool from any other. */
  readonly id = randomUUID();
  readonly #layout: Layout;
  readonly #attempts: number;
  readonly #jobOptions: string;
  readonly #scripts: Scripts<keyof typeof SCRIPTS>;
  #ticket: { readonly socket: object; readonly text: Promise<unknown> } | undefined;
  #ticketCount = 0;

  constructor(connection: Connection, layout: Layout, attempts: number) {
    this.connection = connection;
    this.#layout = layout;
    this.#attempts = attempts;
    const unclaimed = { age: UNCLAIMED_SECONDS };
    this.#jobOptions = JSON.stringify({ attempts, removeOnComplete: unclaimed, removeOnFail: unclaimed });
    this.#scripts = connection.client.defineScripts(SCRIPTS);
  }

  /**
   * Tells `listener` of jobs that complete from now on, until `events` is closed. It misses those
   * that are trimmed from the stream before they are read.
   */
  async listen(events: Connection, listener: CompletionListener): Promise<void> {
    const key = `${this.#layout.prefix}events`;
    let [[lastId] = ["0"]] = await events.call((client) => client.xrevrange(key, "+", "-", "COUNT", 1));
    const read = async (): Promise<void> => {
      const reply = await events.call((client) =>
        client.xread("COUNT", 2000, "BLOCK", MAX_BLOCK_MS, "STREAMS", key, lastId),
      );
      for (const [id, fields] of reply?.[0]?.[1] ?? []) {
        lastId = id;
        if (!fields.includes("completed")) continue;
        const { event, jobId, returnvalue } = fieldsOf(fields);
        if (event === "completed" && jobId && returnvalue) listener.complete(jobId, returnvalue);
      }
      if (listener.hasBacklog) await sleep(BACKLOG_PAUSE_MS);
    };
    void (async () => {
      while (!events.isClosed) await read().catch(() => sleep(250, undefined, { ref: false }));
    })();
  }

  /** Adds jobs. An id that Redis has is ignored, so the jobs must stay until this has settled. */
  add(jobs: readonly NewJob[]): Promise<void> {
    return this.connection.call(async () => {
      for (;;) {
        const ticket = this.#currentTicket();
        const args = [this.id, (await ticket) as string, Date.now(), this.#jobOptions, ...jobs.flat()];
        if ((await this.#run("ADD", args)) === 1) return;
        this.#forget(ticket);
      }
    });
  }

  /** Finds those of the jobs that no server is going to finish from now on. */
  inspect(ids: readonly string[]): Promise<JobStatus[]> {
    return this.connection.call(() => this.#run("INSPECT", [this.#attempts, ...ids]) as Promise<JobStatus[]>);
  }

  /** How long a server has had a job, by that server's clock, or `undefined` if none has taken it. */
  async serverMs(id: string): Promise<number | undefined> {
    const key = this.#layout.prefix + id;
    const [takenAt, finishedAt] = await this.connection.call((client) =>
      client.hmget(key, "processedOn", "finishedOn"),
    );
    return takenAt ? Number(finishedAt ?? Date.now()) - Number(takenAt) : undefined;
  }

  /** The text of a result that is stored apart. */
  longResult(id: string): Promise<string | null> {
    return this.connection.call((client) => client.hget(this.#layout.prefix + id, RESULT_FIELD));
  }

  /** Removes jobs and returns `true`, or, if a server holds one, asks that server to abort it. */
  remove(ids: readonly string[]): Promise<boolean> {
    return this.connection.call(async () => {
      await this.#currentTicket();
      return (await this.#run("REMOVE", [this.#layout.abortChannel, ...ids])) === 0;
    });
  }

  /** Gives up the ticket, unless that would mean waiting for Redis to come back. */
  async close(): Promise<void> {
    if (this.#ticketCount > 0 && this.connection.isUp)
      await this.#run("DROP_TICKET", [this.id]).catch(ignore);
  }

  #run(name: keyof typeof SCRIPTS, args: (string | number)[]): Promise<unknown> {
    return this.#scripts(name, [this.#layout.prefix], args);
  }

  /** The ticket of this connection. Taking it voids those of earlier ones. */
  #currentTicket(): Promise<unknown> {
    const socket = this.connection.client.stream;
    if (this.#ticket?.socket === socket) return this.#ticket.text;
    const text = detached(() => this.#run("TAKE_TICKET", [this.id, Date.now(), ++this.#ticketCount]));
    text.catch(() => this.#forget(text));
    this.#ticket = { socket, text };
    return text;
  }

  #forget(ticket: Promise<unknown>): void {
    if (this.#ticket?.text === ticket) this.#ticket = undefined;
  }
}
