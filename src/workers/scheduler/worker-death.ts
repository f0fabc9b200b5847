// Which job fails when a worker dies. Every other job of that worker goes back to the queue.
import { OutOfMemoryError, WorkerCrashedError } from "../../common/errors.ts";
import { formatBytes } from "../../common/size.ts";
import { show } from "../../common/text.ts";
import type { List } from "../../internal/list.ts";
import { loadError } from "../../pool/load-error.ts";
import { Kind } from "../job-header.ts";
import type { InFlightJobs } from "./in-flight-jobs.ts";
import { type Job, type Load, OMITTED, type Run, runBehind } from "./job.ts";
import { type Death, type PoolEndpoint, Stage } from "./pool-endpoint.ts";
import type { Exit } from "./worker-owner.ts";

/**
 * What the worker was doing, and what becomes of its oldest job (or of the run that this job was loading for).
 * With "retry" the job is requeued once, and fails if it meets a second death. A "used" worker has run a
 * task, which may have left something fatal behind, such as a timer that throws.
 */
const RULES = {
  /** It had no job that anybody waits for. */
  idle: "requeue",
  /** It had not answered yet. The pool counts this as a failed start. */
  starting: "requeue",
  /** It had loaded a module, and had not claimed the next job. */
  afterLoad: "retry",
  /** It was used, and had not claimed the next job. */
  betweenTasks: "requeue",
  /** It was loading a task or reading an input, and was not used. Nothing else can be the cause. */
  preparingWhileFresh: "fail",
  /** It was loading a task or reading an input, and was used. */
  preparingWhileUsed: "retry",
  /** The task had started, had been told to stop, or had been given a transfer that cannot be repeated. */
  running: "fail",
} as const;

/**
 * One death may be an accident, such as a kill from outside. When this many workers in a row die as they start, or
 * as they load one task, the waiting runs fail, since each would otherwise cost a worker.
 */
export const DEATHS_TO_GIVE_UP = 2;

/** A worker that died, and the means to settle its jobs. */
export interface DeadWorker {
  readonly noun: string;
  readonly inFlight: InFlightJobs;
  readonly pinned: List<Job>;
  readonly endpoint: PoolEndpoint;
  readonly phase: "serving" | "retired" | "killed";
  readonly isUsed: boolean;
  /** Whether it had finished any job. */
  readonly hasAnswered: boolean;
  giveBack(job: Job): void;
  rejectQueued(error: unknown, matches: (job: Job) => boolean): void;
  report(error: Error): void;
}

/** The same, with how it ended, its oldest unfinished job, and how far that had got. */
interface Circumstances extends DeadWorker {
  readonly death: Death;
  readonly first: Job;
  readonly stage: number;
}

/** The job that fails, and why. */
interface Failure {
  readonly job: Run | Load;
  readonly error: Error;
  /** Picks the queued jobs that fail with it, if its load is known to kill every worker. */
  readonly isDoomed: ((other: Job) => boolean) | undefined;
}

function activityOf(
  job: Run | Load,
  { first, stage, isUsed, hasAnswered }: Circumstances,
): keyof typeof RULES {
  const hasLeft = job.isSettled || (job.worker !== undefined && job.worker !== first.worker);
  if (hasLeft || (first !== job && first.stop !== undefined)) return "idle";
  const isUnrepeatable = stage >= Stage.STARTED || job.settings.transfer !== undefined;
  if (job.stop !== undefined || (first.kind === Kind.RUN && isUnrepeatable)) return "running";
  if (stage !== Stage.WAITING) return isUsed ? "preparingWhileUsed" : "preparingWhileFresh";
  if (!hasAnswered) return "starting";
  return isUsed ? "betweenTasks" : "afterLoad";
}

function errorFor({ task, settings }: Run | Load, { noun, death, first }: Circumstances): Error {
  const { why, options, heldBytes: used } = death;
  if (first.kind === Kind.LOAD) return loadError(task, `the ${noun} died while loading it: ${why}`, options);
  if (death.ceiling !== undefined) {
    const message = `Task ${show(task.name)} was stopped with its process: ${why}`;
    return new OutOfMemoryError(message, { budget: task.name, ...death.ceiling });
  }
  if (used === 0)
    return new WorkerCrashedError(`The ${noun} died while running task ${show(task.name)}: ${why}`, options);
  const limit = settings.limits.maxMemoryBytes;
  return new OutOfMemoryError(
    `Task ${show(task.name)} was stopped: it held ${formatBytes(used)}, and its maxMemoryBytes is ${formatBytes(limit)}`,
    { budget: task.name, limit, used },
  );
}

/** Applies the rules. `undefined` means that no job fails. */
function failureFor(dead: Circumstances): Failure | undefined {
  const { first } = dead;
  if (first.task === undefined) return undefined;
  const job = runBehind(first) ?? first;
  const activity = activityOf(job, dead);
  if (RULES[activity] === "requeue") return undefined;
  const isLoading = first.kind === Kind.LOAD;
  // A pinned job has no other worker to load on.
  if (RULES[activity] === "retry" && !job.wasRetried && !(isLoading && job.pinnedTo !== undefined)) {
    job.wasRetried = true;
    return undefined;
  }
  const { task } = job;
  const isAlwaysFatal =
    isLoading && activity === "preparingWhileFresh" && ++task.fatalLoads >= DEATHS_TO_GIVE_UP;
  // If the task opens something, the cause may lie there and not in its module.
  const isDoomed = (other: Job): boolean =>
    task.hasUses ? other.task === task : other.task?.module === task.module;
  return { job, error: errorFor(job, dead), isDoomed: isAlwaysFatal ? isDoomed : undefined };
}

/** Fails or requeues every job of a worker that has died. */
export function settleAfterDeath(death: Death, worker: DeadWorker): Exit {
  const { inFlight, pinned, endpoint, phase } = worker;
  const { first } = inFlight;
  const stage = first === undefined ? Stage.WAITING : endpoint.stageOf(first);
  if (first?.kind === Kind.RUN && stage === Stage.STARTED)
    first.observer?.workerDied(endpoint.startedAtMs(first), Math.max(death.peakBytes, death.heldBytes));
  const failure = first && failureFor({ ...worker, death, first, stage });
  const crash = (when: string): Error =>
    new WorkerCrashedError(`A ${worker.noun} died ${when}: ${death.why}`, death.options);
  while (inFlight.length > 0) {
    const job = inFlight.pop();
    if (job.kind === Kind.CLOSE) job.reject(crash("meanwhile"));
    else if (job === failure?.job) job.reject(failure.error);
    else worker.giveBack(job);
  }
  // A run that needs an empty worker waits in the queue while its task is loaded.
  if (failure !== undefined)
    worker.rejectQueued(failure.error, failure.isDoomed ?? ((job) => job === failure.job));

  const isUnexplained = failure === undefined && phase === "serving";
  const startFailure =
    isUnexplained && !worker.hasAnswered && stage === Stage.WAITING ? crash("as it started") : undefined;
  const forReplacement: Job[] = [];
  for (let job = pinned.shift(); job !== undefined; job = pinned.shift()) {
    if (startFailure !== undefined) job.reject(startFailure);
    else if (job.goesToReplacement) forReplacement.push(job);
    else job.resolve(OMITTED);
  }
  if (isUnexplained && (startFailure === undefined || first === undefined))
    worker.report(startFailure ?? crash("with no task running"));
  return {
    startFailure,
    forReplacement,
    isRestart: phase !== "retired" && startFailure === undefined && failure?.isDoomed === undefined,
    hasFailedRun: failure?.job.kind === Kind.RUN,
  };
}
