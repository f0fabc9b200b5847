import type { Linked } from "../../internal/list.ts";
import type { Cancel } from "../../internal/platform/clock.ts";
import { NO_LIMITS, type RunSettings } from "../../pool/pool.ts";
import type { TaskAddress } from "../../pool/task.ts";
import { Kind } from "../job-kind.ts";

/** A task as a pool knows it: by an id that is small enough for a slot. */
export interface KnownTask extends TaskAddress {
  readonly id: number;
  /** Whether it has `uses`. */
  readonly opens: boolean;
}

/** Stands in where an order concerns no task. */
export const NO_TASK: KnownTask = { id: 0, module: "", name: "", opens: false };

/** What a run for one particular thread resolves to, if that thread ends before its turn. */
export const OMITTED: unique symbol = Symbol("omitted");

/** What holds a run that is not in the pool's queue. */
export interface RunHolder {
  /** Stops the run, wherever it has got to, and rejects it with `reason`. */
  abort(run: Run, reason: unknown): void;
}

/** One order, most often a call of `pool.run`, from then until it settles. */
export class Run implements Linked<Run> {
  previous: Run | undefined = undefined;
  next: Run | undefined = undefined;
  kind: number = Kind.TASK;
  /** The member that it has been dealt to, or `undefined` while it waits for that. */
  member: RunHolder | undefined = undefined;
  /** The only member that may have it, if it is meant for one. */
  home: RunHolder | undefined = undefined;
  /** For a load that nobody awaits: the run that needs it. */
  sponsor: Run | undefined = undefined;
  slot = 0;
  isSettled = false;
  /** A thread died when this was next, and had not started. */
  hasOutlivedThread = false;
  /** The input as the transport has prepared it. Kept in case the run is recalled and dealt again. */
  parcel: { readonly bytes: number } | undefined = undefined;
  /** Set once it has been told to stop. It then rejects, whatever the task does. */
  stop: { readonly reason: unknown; cancelGrace?: Cancel } | undefined = undefined;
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

/** An order to load or to close. */
export function chore(
  kind: number,
  task: KnownTask,
  resolve: (value: never) => void,
  reject: (error: unknown) => void,
): Run {
  const address = task === NO_TASK ? undefined : { module: task.module, name: task.name };
  const run = new Run(task, address, NO_LIMITS, resolve, reject);
  run.kind = kind;
  return run;
}
