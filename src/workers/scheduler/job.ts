import type { Linked } from "../../internal/list.ts";
import type { Cancel } from "../../platform/clock.ts";
import { DEFAULT_SETTINGS, type RunSettings } from "../../pool/pool.ts";
import type { TaskAddress } from "../../pool/task.ts";
import { Kind } from "../job-header.ts";
import type { RunObserver } from "./run-observer.ts";

/** A task as a pool knows it: by an id that is small enough for a job's header. */
export interface KnownTask extends TaskAddress {
  readonly id: number;
  readonly hasUses: boolean;
  /** How many fresh workers have died while loading it, since it was last loaded. */
  fatalLoads: number;
}

/** What a pinned job resolves to if its worker ends before the job's turn. */
export const OMITTED: unique symbol = Symbol("omitted");

/** A worker, as far as its jobs know it. */
export interface JobHolder {
  /** Stops the job, wherever it has got to, and rejects it with `reason`. */
  abort(job: Job, reason: unknown): void;
  /** Tells the task how many of its values the run's channel has taken. */
  acknowledge(run: Run, count: number): void;
}

/** One thing for a worker to do. `kind` tells which. */
export type Job = Run | Load | Command;

/** What all jobs share: where the job is, and how it settles. */
abstract class BaseJob implements Linked<Job> {
  previous: Job | undefined = undefined;
  next: Job | undefined = undefined;
  /** The worker that it has been sent to, or `undefined` while it waits in a queue. */
  worker: JobHolder | undefined = undefined;
  /** The only worker that may have it, for `ready` and `runOnEach`. */
  pinnedTo: JobHolder | undefined = undefined;
  /** If that worker ends before this job's turn, another is started for it. Otherwise it is omitted. */
  goesToReplacement = false;
  /** How many jobs the pool had accepted before this one. */
  sequence = 0;
  slot = 0;
  isSettled = false;
  /** A worker died before it could start this job, which was then given a second try. */
  wasRetried = false;
  /** The input as the transport has encoded it. It is kept in case the job is recalled and sent again. */
  parcel: { readonly bytes: number } | undefined = undefined;
  /** Set once the job has been told to stop. It then rejects, whatever the worker does. */
  stop: { readonly reason: unknown; cancelGrace?: Cancel } | undefined = undefined;
  unwatch: (() => void) | undefined = undefined;
  readonly input: unknown;
  readonly settings: RunSettings;
  readonly #resolve: (value: never) => void;
  readonly #reject: (error: unknown) => void;

  constructor(
    input: unknown,
    settings: RunSettings,
    resolve: (value: never) => void,
    reject: (error: unknown) => void,
  ) {
    this.input = input;
    this.settings = settings;
    this.#resolve = resolve;
    this.#reject = reject;
  }

  get priority(): number {
    return this.settings.priority;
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

/** One call of `pool.run`, until it settles. */
export class Run extends BaseJob {
  readonly kind = Kind.RUN;
  readonly task: KnownTask;
  observer: RunObserver | undefined = undefined;

  constructor(
    task: KnownTask,
    input: unknown,
    settings: RunSettings,
    resolve: (value: never) => void,
    reject: (error: unknown) => void,
  ) {
    super(input, settings, resolve, reject);
    this.task = task;
  }
}

/** Loads a task on one worker. Its outcome is whether the task opened anything. */
export class Load extends BaseJob {
  readonly kind = Kind.LOAD;
  readonly task: KnownTask;
  /** The run that this load was sent ahead of. A load that `ready` asked for has none. */
  loadFor: Run | undefined = undefined;

  constructor(task: KnownTask, resolve: () => void, reject: (error: unknown) => void) {
    super({ module: task.module, name: task.name }, DEFAULT_SETTINGS, resolve, reject);
    this.task = task;
  }

  override get priority(): number {
    return this.loadFor?.priority ?? 0;
  }
}

/** A job that concerns no task. */
export class Command extends BaseJob {
  readonly kind: typeof Kind.PING | typeof Kind.CLOSE;
  readonly task = undefined;

  constructor(kind: Command["kind"], resolve: () => void, reject: (error: unknown) => void) {
    super(undefined, DEFAULT_SETTINGS, resolve, reject);
    this.kind = kind;
  }
}

/**
 * Whether a job can only be sent to a worker that has no other. What is transferred cannot be sent a second time,
 * and a worker has room for the values of one generator.
 */
export function needsEmptyWorker({ settings }: Job): boolean {
  return settings.transfer !== undefined || settings.channel !== undefined;
}

/** The run that a job was sent ahead of, if it is such a load. Nobody awaits that job itself. */
export function runBehind(job: Job | undefined): Run | undefined {
  return job?.kind === Kind.LOAD ? job.loadFor : undefined;
}
