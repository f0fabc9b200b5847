// The two deadlines after which a worker is killed, whatever it is doing.
import { after } from "../../platform/clock.ts";
import { detached } from "../../platform/context.ts";
import { CLOSE_TIMEOUT_MS, closeError } from "../../pool/per-thread.ts";
import { Kind } from "../job-header.ts";
import type { InFlightJobs } from "./in-flight-jobs.ts";
import { Command, type Job } from "./job.ts";
import { type PoolEndpoint, Stage } from "./pool-endpoint.ts";

/** Kills a worker unless `job`, which has been told to stop, is done within `delayMs`. */
export function killAfterGrace(
  worker: { inFlight: InFlightJobs; endpoint: PoolEndpoint; kill(): void },
  job: Job,
  delayMs: number,
): void {
  const { inFlight, endpoint } = worker;
  function onTime(): void {
    if (job.worker === undefined || endpoint.stageOf(job) === Stage.DONE) return;
    // The outcome before it may still be in transit, and must not be lost.
    const index = inFlight.indexOf(job);
    if (index === 0 || endpoint.stageOf(inFlight.at(index - 1)) === Stage.DONE) worker.kill();
    else killAfterGrace(worker, job, 1);
  }
  if (job.stop !== undefined) job.stop.cancelGrace = detached(() => after(delayMs, onTime));
}

/** A worker's last job. However it goes, the worker is ended after it. */
export function closeJob(endpoint: PoolEndpoint, report: (error: Error) => void): Job {
  const end = (): void => {
    cancel();
    endpoint.end();
  };
  const close = new Command(Kind.CLOSE, end, (cause) => {
    end();
    report(closeError(close.stop === undefined ? { cause } : undefined));
  });
  const cancel = after(CLOSE_TIMEOUT_MS, () => {
    close.stop = { reason: undefined };
    endpoint.kill();
  });
  return close;
}
