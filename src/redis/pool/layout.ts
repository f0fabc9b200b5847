// What pools and servers agree on, beside the records.
//
//   pool                               Redis                           server
//   takes a ticket on each connection
//   adds a job, under its own id  ->   wait list                  ->   BullMQ locks it, and renews the lock
//   reads the event stream        <-   "completed", with result   <-   the job returns its outcome
//   every POLL_MS, looks up each job: finished, gone, or started for the last time and not locked?
//   removes the job once it has the outcome, and the events that nobody waits for
//   aborts: removes the job, or if it is locked publishes its id  ->   aborts the task
//
// Events only make it fast. Polling and the repeated abort make it right when one is missed.
//
// What was written to a dropped connection may arrive at any time, even after the job that it adds has
// run and been removed. So an add must carry the pool's current ticket (a fencing token), and a new
// connection replaces that ticket before it adds or removes anything.

import { checkName } from "../../common/options.ts";
import { show } from "../../common/text.ts";
import type { Address } from "../connection/address.ts";
import { hashTagOf } from "../connection/cluster.ts";
import type { Requirements } from "../connection/requirements.ts";

/** Keeps these queues apart from the application's own BullMQ queues. */
export const PREFIX = "allokit";

/** The field of a job's hash for a result that is too long to be copied into the event stream. */
export const RESULT_FIELD = "allokit.result";

/** Where a queue lies in Redis. */
export interface Layout {
  /** The caller's name for it. */
  readonly queue: string;
  /** BullMQ's name for it, which on a Cluster is in braces. */
  readonly name: string;
  /** What its keys start with. */
  readonly prefix: string;
  /** The Pub/Sub channel on which the ids of jobs to abort are published. */
  readonly abortChannel: string;
}

/** Checks the name of a queue. BullMQ keeps the colon for itself. */
export function layoutOf(where: string, value: unknown, { isCluster }: Address): Layout {
  const queue = checkName(`${where}: queue`, value);
  if (queue.includes(":")) throw new RangeError(`${where}: queue must not contain a colon`);
  const name = isCluster && hashTagOf(queue) === undefined ? `{${queue}}` : queue;
  if (isCluster && hashTagOf(name) === undefined) {
    throw new RangeError(`${where}: on a cluster, the braces of queue ${show(queue)} must hold a hash tag`);
  }
  return { queue, name, prefix: `${PREFIX}:${name}:`, abortChannel: `${PREFIX}:${name}:abort` };
}

/** What either end of a queue needs, given its commands. */
export function requirementsOf({ prefix, abortChannel }: Layout, commands: string): Requirements {
  return { keys: [prefix, `${prefix}meta`], pattern: `${prefix}*`, commands, channel: abortChannel };
}
