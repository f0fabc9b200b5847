import { SLOTS, slotAfter } from "../job-kind.ts";
import type { Run } from "./run.ts";

/** The runs that one member has been dealt and has not given back or had collected, oldest first. */
export class Lane {
  length = 0;
  /** How many of them somebody waits for: all but the loads that go ahead of a run. */
  awaited = 0;
  /** The size of their inputs. A recalled run's stays on its way, so it counts until the lane is empty. */
  parcelBytes = 0;
  readonly #runs: (Run | undefined)[] = new Array(SLOTS).fill(undefined);
  #head = 0;

  /** The oldest run: the one that the thread is on, or is about to claim. */
  get first(): Run | undefined {
    return this.#runs[this.#head];
  }

  /** The slot that the next run will have. */
  get nextSlot(): number {
    return slotAfter(this.#head, this.length);
  }

  /** The run `index` places after the oldest. */
  at(index: number): Run {
    return this.#runs[slotAfter(this.#head, index)] as Run;
  }

  /** How many runs are ahead of this one. */
  indexOf(run: Run): number {
    return slotAfter(run.slot, -this.#head);
  }

  /** Adds a run that has been sent in `nextSlot`. */
  push(run: Run): void {
    this.#runs[run.slot] = run;
    this.length++;
    if (run.sponsor === undefined) this.awaited++;
    if (run.parcel !== undefined) this.parcelBytes += run.parcel.bytes;
  }

  /** Removes the newest run. */
  pop(): Run {
    return this.#remove(this.at(this.length - 1));
  }

  /** Removes the oldest run. */
  shift(): Run {
    const run = this.first as Run;
    this.#head = slotAfter(this.#head, 1);
    if (run.parcel !== undefined) this.parcelBytes -= run.parcel.bytes;
    return this.#remove(run);
  }

  #remove(run: Run): Run {
    this.#runs[run.slot] = undefined;
    if (run.sponsor === undefined) this.awaited--;
    if (--this.length === 0) this.parcelBytes = 0;
    run.member = undefined;
    return run;
  }
}
