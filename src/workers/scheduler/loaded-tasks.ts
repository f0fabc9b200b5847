import { Kind } from "../job-kind.ts";
import { chore, type KnownTask, type Run } from "./run.ts";

interface Queue {
  rejectQueued(error: unknown, isMeant: (run: Run) => boolean): void;
}

/**
 * The tasks that one member has loaded. A load is an order of its own, so the run behind it is not
 * claimed meanwhile, and can go to a member that is ready for it.
 */
export class Loads {
  /** Whether there may be something to close. */
  mayHaveOpened = false;
  readonly #queue: Queue;
  /** For each task: `true` once it is loaded, and until then the order that loads it. */
  readonly #tasks = new Map<KnownTask, Run | true>();

  constructor(queue: Queue) {
    this.#queue = queue;
  }

  /** Whether the task is loaded, or about to be. */
  has(task: KnownTask): boolean {
    return this.#tasks.has(task);
  }

  /** Whether the task is loaded. */
  isWarm(task: KnownTask): boolean {
    return this.#tasks.get(task) === true;
  }

  /** The unfinished load that `run` caused. */
  causedBy(run: Run): Run | undefined {
    const load = this.#tasks.get(run.task);
    return load !== true && load?.sponsor === run ? load : undefined;
  }

  /** An order to load `task`. Its outcome says whether the task opened anything. */
  order(task: KnownTask, resolve: () => void, reject: (error: unknown) => void): Run {
    const load = chore(
      Kind.LOAD,
      task,
      (opens: unknown) => {
        this.mayHaveOpened ||= opens === true;
        this.#tasks.set(task, true);
        resolve();
      },
      (error) => {
        this.drop(load);
        reject(error);
      },
    );
    return load;
  }

  /** The load to send ahead of `run`. If it fails, a run that is behind it gets the error from there. */
  aheadOf(run: Run): Run {
    const load = this.order(
      run.task,
      () => {},
      (error) => this.#queue.rejectQueued(error, (queued) => queued === run),
    );
    load.sponsor = run;
    this.#tasks.set(run.task, load);
    return load;
  }

  /** Forgets a load that failed or was taken back, so that the next run brings another. */
  drop(load: Run): void {
    load.stop?.cancelGrace?.();
    if (this.#tasks.get(load.task) === load) this.#tasks.delete(load.task);
  }
}
