import { checkCount, checkDelay, countLimit } from "../common/options.ts";
import { show } from "../common/text.ts";
import { builtin } from "../platform/node.ts";
import { errorHandler, type PerThreadOptions } from "../pool/per-thread.ts";
import type { PoolSettings } from "./scheduler/worker-set.ts";

/** The options that `workerPool` and `processPool` share. Here, a "worker" is a thread or a child process. */
export interface CommonOptions extends PerThreadOptions {
  /** How long a worker may be idle before it ends. `Infinity` keeps it for ever. Default: 30 s. */
  idleMs?: number | undefined;
  /** How long a task has to stop after an abort or a timeout. After that, its worker is killed. Default: 100 ms. */
  graceMs?: number | undefined;
  /** How many tasks a worker runs before a new worker replaces it. Default: no limit. */
  recycleAfter?: number | undefined;
  /**
   * The `process.env` of each worker. Default: a copy of this program's, made when the worker starts.
   *
   * It does not hide what `--env-file` set, since a worker inherits that flag. Pass `execArgv` without it as well.
   */
  env?: Readonly<Record<string, string | undefined>> | undefined;
  /**
   * The Node flags of each worker. Default: this program's flags.
   *
   * After a `process.chdir`, a child process finds the files of the program's own flags from the folder in which
   * allokit was loaded, so load allokit first. Other flags are relative to the current folder. So are a thread's
   * `--import` and `--require`: give those as absolute paths.
   */
  execArgv?: readonly string[] | undefined;
}

/** The names of `CommonOptions`. */
export const COMMON_OPTIONS = ["idleMs", "graceMs", "recycleAfter", "data", "env", "execArgv", "onError"];

/** What workers are started with. These are copies, because the caller may change its options later. */
export interface Launch {
  readonly env: Record<string, string | undefined> | undefined;
  readonly execArgv: string[] | undefined;
}

/** Checks `env` and `execArgv`. */
export function launchOf(where: string, { env, execArgv }: CommonOptions): Launch {
  if (env !== undefined && (typeof env !== "object" || env === null || Array.isArray(env)))
    throw new TypeError(`${where}: env must be an object of strings, got ${show(env)}`);
  if (
    execArgv !== undefined &&
    !(Array.isArray(execArgv) && execArgv.every((flag) => typeof flag === "string"))
  )
    throw new TypeError(`${where}: execArgv must be an array of strings, got ${show(execArgv)}`);
  const variables = env && Object.entries(env).filter(([, value]) => value !== undefined);
  return { env: variables && Object.fromEntries(variables), execArgv: execArgv && [...execArgv] };
}

/** Checks what the scheduler needs. `most` and `least` are the pool's own names for its size. */
export function settingsOf<K extends string>(
  where: string,
  options: CommonOptions & Partial<Record<K, number>>,
  [most, least]: readonly [K, K],
): Omit<PoolSettings, "transport"> {
  const { idleMs = 30_000, graceMs = 100, [least]: min = 0 } = options;
  const minWorkers = checkCount(`${where}: ${least}`, min, 0);
  const { [most]: max = Math.max(minWorkers, builtin("os").availableParallelism()) } = options;
  const maxWorkers = checkCount(`${where}: ${most}`, max, 1);
  if (minWorkers > maxWorkers)
    throw new RangeError(`${where}: ${least} must be at most ${most} (${maxWorkers}), got ${minWorkers}`);
  return {
    maxWorkers,
    minWorkers,
    idleMs: checkDelay(`${where}: idleMs`, idleMs),
    graceMs: checkDelay(`${where}: graceMs`, graceMs),
    recycleAfter: countLimit(`${where}: recycleAfter`, options.recycleAfter, 1),
    onError: errorHandler(where, options),
  };
}
