// What pools and servers agree on, beside the records.
//
//   pool                               Redis                           server
//   adds a job, under its own id  ->   wait list                  ->   BullMQ locks it, and renews the lock
//   reads the event stream        <-   "completed", with result   <-   the job returns its outcome
//   every SWEEP_MS, looks up each job: finished, gone, or started for the last time and not locked?
//   removes the job once it has the outcome
//   aborts: removes the job, or if it is locked publishes its id  ->   aborts the task
//
// Events only make it fast. The sweep and the repeated abort make it right when one is missed.

/** Keeps these queues apart from the application's own BullMQ queues. */
export const PREFIX = "allokit";

/** The field of a job's hash for a result that is too long to be copied into the event stream. */
export const RESULT_FIELD = "allokit.result";

/** The Pub/Sub channel on which the ids of jobs to abort are published. */
export function abortChannel(queue: string): string {
  return `${PREFIX}:${queue}:abort`;
}
