import { ignore } from "../../internal/calls/calls.ts";
import { type Job, type KnownTask, Load, type Run } from "./job.ts";

/**
 * The tasks that one worker has loaded. A load is a job of its own, so the run behind it stays unclaimed
 * meanwhile, and can move to a worker that is ready for it.
 */
export class LoadedTasks {
  /** Whether there may be `perThread` values to close. */
  mayHaveOpened = false;
  /** For each task: `true` once it is loaded, and until then the job that loads it. */
  readonly #tasks = new Map<KnownTask | undefined, Load | true>();

  /** Whether the task is loaded, or about to be. */
  has(task: KnownTask): boolean {
    return this.#tasks.has(task);
  }

  /** Whether the task is loaded. */
  isLoaded(task: KnownTask | undefined): boolean {
    return this.#tasks.get(task) === true;
  }

  /** The unfinished load that was sent ahead of `job`. */
  loadAheadOf(job: Job): Load | undefined {
    const load = this.#tasks.get(job.task);
    return load !== true && load?.loadFor === job ? load : undefined;
  }

  /** Notes that a load has succeeded. */
  loaded(task: KnownTask, hasOpened: boolean): void {
    this.mayHaveOpened ||= hasOpened;
    task.fatalLoads = 0;
    this.#tasks.set(task, true);
  }

  /** Makes the load to send ahead of `run`. If it fails, the worker fails a run that is right behind it too. */
  newLoadFor(run: Run, reject: (error: unknown) => void): Load {
    const load = new Load(run.task, ignore, (error) => {
      this.forget(load);
      reject(error);
    });
    load.loadFor = run;
    return load;
  }

  /** Notes that such a load has been sent. */
  loading(load: Load): void {
    this.#tasks.set(load.task, load);
  }

  /** Forgets a load that failed or was recalled, so that the next run brings another. */
  forget(load: Load): void {
    load.stop?.cancelGrace?.();
    if (this.#tasks.get(load.task) === load) this.#tasks.delete(load.task);
  }
}
