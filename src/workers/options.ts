import { checkCount, checkDelay, countLimit } from "../internal/options.ts";
import { builtin } from "../internal/platform/node.ts";
import { show } from "../internal/text.ts";
import { errorHandler, type PerThreadOptions } from "../pool/per-thread.ts";
import type { PoolSettings } from "./scheduler/worker-set.ts";

/** The options that pools of threads and of processes share. "Thread" stands for either. */
export interface CommonOptions extends PerThreadOptions {
  /** How long a thread may be idle before it ends; `Infinity` for ever. Default: 30 s. */
  idleMs?: number;
  /** How long an aborted or timed-out task has to stop before its thread is ended. Default: 100 ms. */
  graceMs?: number;
  /** How many tasks a thread runs before a fresh one takes its place. Default: no limit. */
  recycleAfter?: number;
  /** Each thread's `process.env`, in place of a copy of this one's. */
  env?: Readonly<Record<string, string | undefined>>;
  /** Each thread's Node flags, in place of this one's. */
  execArgv?: readonly string[];
}

/** The names of `CommonOptions`. */
export const COMMON_OPTIONS = ["idleMs", "graceMs", "recycleAfter", "data", "env", "execArgv", "onError"];

/** How threads are launched: copies, since the caller may change its own before one starts. */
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
