import { setTimeout as sleep } from "node:timers/promises";
import type { Queue } from "bullmq";
import { ignore } from "../../calls/calls.ts";
import { fieldsOf, type JobRecord } from "../format/records.ts";
import { defineScript, type Link, MAX_BLOCK_MS, type Script } from "../link.ts";
import { bullmq } from "../peers.ts";
import { abortChannel, PREFIX, RESULT_FIELD } from "./layout.ts";

/** A job to add. */
export interface NewJob {
  readonly id: string;
  readonly name: string;
  readonly record: JobRecord;
}

/** A job that is not waiting or running, with its result or BullMQ's reason for failing it. */
export type Finding = [id: string, state: "completed" | "failed" | "abandoned" | "missing", text: string];

/** Who is told of completed jobs. */
export interface Follower {
  readonly hasBacklog: boolean;
  complete(id: string, result: string): void;
}

const BACKLOG_PAUSE_MS = 2;

/** How long a finished job stays if its pool died and cannot remove it. */
const UNCLAIMED = { age: 3600 };

// BullMQ has no call that tells a locked job from one whose server died, and only a live server looks
// for those. It takes the lock and counts the start ("ats") in one step, and cannot finish without it.
const INSPECT = `
local findings = {}
for index = 2, #ARGV do
  local id = ARGV[index]
  local key = KEYS[1] .. id
  local name, finished, result, reason, starts =
    unpack(redis.call("HMGET", key, "name", "finishedOn", "returnvalue", "failedReason", "ats"))
  if not name then
    table.insert(findings, { id, "missing", "" })
  elseif finished then
    table.insert(findings, { id, result and "completed" or "failed", result or reason or "" })
  elseif tonumber(starts or 0) >= tonumber(ARGV[1]) and redis.call("EXISTS", key .. ":lock") == 0 then
    table.insert(findings, { id, "abandoned", "" })
  end
end
return findings`;

// BullMQ's own removal takes a call for each job, and searches for children that these never have.
const REMOVE_COMPLETED = `
for _, id in ipairs(ARGV) do
  if redis.call("ZREM", KEYS[2], id) == 1 then redis.call("DEL", KEYS[1] .. id) end
end`;

/** A pool's view of its BullMQ queue. Every call is safe for Redis to see twice. */
export class JobStore {
  readonly link: Link;
  readonly #queue: Queue;
  readonly #attempts: number;
  readonly #inspect: Script;
  readonly #removeCompleted: Script;

  constructor(link: Link, queue: string, attempts: number) {
    this.link = link;
    this.#attempts = attempts;
    this.#queue = new bullmq.Queue(queue, {
      connection: link.client,
      prefix: PREFIX,
      defaultJobOptions: { attempts, removeOnComplete: UNCLAIMED, removeOnFail: UNCLAIMED },
    });
    // These are the link's own errors again.
    this.#queue.on("error", ignore);
    this.#inspect = defineScript(link.client, "inspectJobs", INSPECT);
    this.#removeCompleted = defineScript(link.client, "removeCompletedJobs", REMOVE_COMPLETED);
  }

  /**
   * Tells `follower` of jobs that complete from now on, until `events` is closed. It misses those
   * that BullMQ trims from its stream before they are read.
   */
  async follow(events: Link, follower: Follower): Promise<void> {
    const key = this.#queue.toKey("events");
    await this.link.call(() => this.#queue.waitUntilReady());
    let [[lastId] = ["0"]] = await events.call((client) => client.xrevrange(key, "+", "-", "COUNT", 1));
    const read = async (): Promise<void> => {
      const reply = await events.call((client) =>
        client.xread("COUNT", 2000, "BLOCK", MAX_BLOCK_MS, "STREAMS", key, lastId),
      );
      for (const [id, fields] of reply?.[0]?.[1] ?? []) {
        lastId = id;
        if (!fields.includes("completed")) continue;
        const { event, jobId, returnvalue } = fieldsOf(fields);
        if (event === "completed" && jobId && returnvalue) follower.complete(jobId, returnvalue);
      }
      if (follower.hasBacklog) await sleep(BACKLOG_PAUSE_MS);
    };
    void (async () => {
      while (!events.isClosed) await read().catch(() => sleep(250, undefined, { ref: false }));
    })();
  }

  /** Adds jobs. BullMQ ignores an id that it has, so the jobs must stay until this has settled. */
  async add(jobs: readonly NewJob[]): Promise<void> {
    const bulk = jobs.map(({ id, name, record }) => ({ name, data: record, opts: { jobId: id } }));
    await this.link.call(() => this.#queue.addBulk(bulk));
  }

  /** Finds those of the jobs that no server is going to finish from now on. */
  inspect(ids: readonly string[]): Promise<Finding[]> {
    const keys = [this.#queue.toKey("")];
    return this.link.call(() => this.#inspect(keys, [this.#attempts, ...ids]) as Promise<Finding[]>);
  }

  /** The text of a result that is stored apart. */
  longResult(id: string): Promise<string | null> {
    return this.link.call((client) => client.hget(this.#queue.toKey(id), RESULT_FIELD));
  }

  /** Removes jobs that have completed. */
  async removeCompleted(ids: readonly string[]): Promise<void> {
    const keys = [this.#queue.toKey(""), this.#queue.toKey("completed")];
    await this.link.call(() => this.#removeCompleted(keys, ids));
  }

  /** Removes a job and returns `true`, or, if a server holds it, asks that server to abort it. */
  withdraw(id: string): Promise<boolean> {
    return this.link.call(async (client) => {
      if ((await this.#queue.remove(id)) === 1) return true;
      await client.publish(abortChannel(this.#queue.name), id);
      return false;
    });
  }

  /** Ends the connection. */
  async close(): Promise<void> {
    await this.#queue.close().finally(() => this.link.close());
  }
}
