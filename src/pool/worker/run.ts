import type { Linked } from "../../core/list.ts";
import type { Parcel } from "../../crossing/clone.ts";
import type { Cancel } from "../../platform/clock.ts";
import type { RunSettings } from "../pool.ts";
import type { TaskAddress } from "../task.ts";

/** A task as a pool knows it: by an id that is small enough for a slot. */
export interface KnownTask extends TaskAddress {
  readonly id: number;
}

/** What holds a run that is not in the pool's queue. */
export interface RunHolder {
  /** Stops the run, wherever it has got to, and rejects it with `reason`. */
  abort(run: Run, reason: unknown): void;
}

/** One call of `pool.run`, from then until it settles. */
export class Run implements Linked<Run> {
  previous: Run | undefined = undefined;
  next: Run | undefined = undefined;
  /** The thread that it has been dealt to, or `undefined` while it is in the queue. */
  thread: RunHolder | undefined = undefined;
  slot = 0;
  isSettled = false;
  /** A thread died after claiming it and before starting it. */
  hasOutlivedThread = false;
  /** The input, if it does not fit a slot. Kept in case the run is recalled and dealt again. */
  parcel: Parcel | undefined = undefined;
  /** Set once a started task has been told to stop. The run then rejects, whatever the task does. */
  stop: { readonly reason: unknown; readonly cancelGrace?: Cancel } | undefined = undefined;
  unwatch: (() => void) | undefined = undefined;
  readonly task: KnownTask;
  readonly input: unknown;
  readonly settings: RunSettings;
  readonly #resolve: (value: never) => void;
  readonly #reject: (error: unknown) => void;

  constructor(
    task: KnownTask,
    input: unknown,
    settings: RunSettings,
    resolve: (value: never) => void,
    reject: (error: unknown) => void,
  ) {
    this.task = task;
    this.input = input;
    this.settings = settings;
    this.#resolve = resolve;
    this.#reject = reject;
  }

  /** Settles with a result, unless it was told to stop. */
  resolve(value: unknown): void {
    if (this.stop !== undefined) {
      this.reject(undefined);
      return;
    }
    this.isSettled = true;
    this.unwatch?.();
    this.#resolve(value as never);
  }

  /** Settles with `error`, or with the reason why it was told to stop. */
  reject(error: unknown): void {
    this.isSettled = true;
    this.unwatch?.();
    this.stop?.cancelGrace?.();
    this.#reject(this.stop === undefined ? error : this.stop.reason);
  }
}
