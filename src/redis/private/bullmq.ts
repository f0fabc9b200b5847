// Every use of a private member of BullMQ's classes. See test/redis/private.test.ts.
import { setTimeout as sleep } from "node:timers/promises";
import type { Job, LockManager } from "bullmq";
import { bullmq } from "../peers.ts";

/** A BullMQ worker that stays calm while Redis refuses it, and can be stopped without Redis. */
export class Worker extends bullmq.Worker {
  /** Waits `runRetryDelay` when Redis refuses to hand over a job. BullMQ would ask again at once. */
  protected override moveToActive(...args: [token: string, name?: string]): Promise<Job> {
    const failLater = (error: unknown) => sleep(this.opts.runRetryDelay).then(() => Promise.reject(error));
    return super.moveToActive(...args).catch(failLater);
  }

  /** Stops the timer that renews locks. `close` does so only once Redis has replied. */
  stopRenewing(): Promise<void> {
    return (Reflect.get(this, "lockManager") as LockManager).close();
  }
}
