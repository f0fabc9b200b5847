import { SLOTS, slotAfter } from "../slots.ts";
import { type Job, runBehind } from "./job.ts";

/** The jobs that have been sent to one worker, and neither recalled nor collected yet, oldest first. */
export class InFlightJobs {
  length = 0;
  /** How many of them somebody waits for: all but the loads that go ahead of a run. */
  awaited = 0;
  /** The size of their inputs. A recalled job's input is still in transit, so it counts until none is left. */
  parcelBytes = 0;
  readonly #jobs: (Job | undefined)[] = new Array(SLOTS).fill(undefined);
  #head = 0;

  /** The oldest job: the one that the worker is doing, or is about to claim. */
  get first(): Job | undefined {
    return this.#jobs[this.#head];
  }

  /** The slot that the next job will have. */
  get nextSlot(): number {
    return slotAfter(this.#head, this.length);
  }

  /** The job `index` places after the oldest. */
  at(index: number): Job {
    return this.#jobs[slotAfter(this.#head, index)] as Job;
  }

  /** How many jobs are ahead of this one. */
  indexOf(job: Job): number {
    return slotAfter(job.slot, -this.#head);
  }

  /** Adds a job that has been sent in `nextSlot`. */
  push(job: Job): void {
    this.#jobs[job.slot] = job;
    this.length++;
    if (runBehind(job) === undefined) this.awaited++;
    if (job.parcel !== undefined) this.parcelBytes += job.parcel.bytes;
  }

  /** Removes the newest job. */
  pop(): Job {
    return this.#remove(this.at(this.length - 1));
  }

  /** Removes the oldest job. */
  shift(): Job {
    const job = this.first as Job;
    this.#head = slotAfter(this.#head, 1);
    if (job.parcel !== undefined) this.parcelBytes -= job.parcel.bytes;
    return this.#remove(job);
  }

  #remove(job: Job): Job {
    this.#jobs[job.slot] = undefined;
    if (runBehind(job) === undefined) this.awaited--;
    if (--this.length === 0) this.parcelBytes = 0;
    job.worker = undefined;
    return job;
  }
}
