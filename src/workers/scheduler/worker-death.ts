// Which run, if any, pays for the death of a thread or process, and with what error.
import { OutOfMemoryError, WorkerCrashedError } from "../../internal/errors.ts";
import { formatBytes } from "../../internal/size.ts";
import { show } from "../../internal/text.ts";
import { loadError } from "../../pool/load-error.ts";
import { Kind } from "../job-kind.ts";
import { type Death, Stage } from "./pool-endpoint.ts";
import { NO_TASK, type Run } from "./run.ts";

/** What is known of a member that died. */
export interface Scene {
  readonly noun: string;
  readonly death: Death;
  /** The oldest unfinished order, and how far it had got. */
  readonly first: Run;
  readonly stage: number;
  /** Whether a task had run there, and so may have left something fatal behind. */
  readonly isUsed: boolean;
  /** Whether it had finished any order. */
  readonly hasAnswered: boolean;
}

/** A run that fails, and why. */
export interface Blame {
  readonly run: Run;
  readonly error: Error;
  /** Loading its module kills a fresh thread, so each other run of that module would cost one too. */
  readonly isModuleFatal: boolean;
}

function errorFor(run: Run, { noun, death, first }: Scene): Error {
  const { why, options, heldBytes: used } = death;
  const { name } = run.task;
  if (first.kind === Kind.LOAD)
    return loadError(run.task, `the ${noun} died while loading it: ${why}`, options);
  if (used === 0)
    return new WorkerCrashedError(`The ${noun} died while running task ${show(name)}: ${why}`, options);
  const limit = run.settings.maxMemoryBytes;
  return new OutOfMemoryError(
    `Task ${show(name)} was stopped: it held ${formatBytes(used)}, and its maxMemoryBytes is ${formatBytes(limit)}`,
    { budget: name, limit, used },
  );
}

/** Finds the run to fail. A run that had not started gets one more try, if something else may be to blame. */
export function blame(scene: Scene): Blame | undefined {
  const { first, stage, isUsed, hasAnswered } = scene;
  const run = first.sponsor ?? first;
  const isElsewhere = run.isSettled || (run.member !== undefined && run.member !== first.member);
  if (isElsewhere || run.task === NO_TASK || (first.stop !== undefined && first !== run)) return undefined;
  const isLoading = first.kind === Kind.LOAD;
  const isSpent = !isLoading && (stage >= Stage.STARTED || run.settings.transfer !== undefined);
  if (!isSpent && run.stop === undefined) {
    if (stage === Stage.WAITING && (isUsed || !hasAnswered)) return undefined;
    const hasElsewhere = run.home === undefined || !isLoading;
    if ((isUsed || stage === Stage.WAITING) && hasElsewhere && !run.hasOutlivedThread) {
      run.hasOutlivedThread = true;
      return undefined;
    }
  }
  // If the task opens something, that may be what killed it.
  const isModuleFatal = isLoading && !isUsed && !run.task.opens && run.stop === undefined;
  return { run, error: errorFor(run, scene), isModuleFatal };
}
