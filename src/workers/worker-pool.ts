import type { ResourceLimits } from "node:worker_threads";
import { checkNamedOptions, checkOptions } from "../common/options.ts";
import { show } from "../common/text.ts";
import { cloneValue, pack } from "../internal/serialize/clone.ts";
import { needNode } from "../platform/node.ts";
import { type ManagedPool, managedPool } from "./managed-pool.ts";
import { COMMON_OPTIONS, type CommonOptions, launchOf, settingsOf } from "./options.ts";
import { ThreadPoolEndpoint, type ThreadSetup } from "./thread/pool-endpoint.ts";

/** The options of `workerPool`. */
export interface WorkerPoolOptions extends CommonOptions {
  /** The most threads. They start as work needs them. Default: `availableParallelism()`. */
  threads?: number | undefined;
  /** How many threads start at once, and stay even when idle. Default: 0. */
  minThreads?: number | undefined;
  /** Node's limits on each thread's heap and stack. Exceeding one can abort the program, so prefer `maxMemoryBytes`. */
  resourceLimits?: ResourceLimits | undefined;
}

const RESOURCE_LIMITS = [
  "maxOldGenerationSizeMb",
  "maxYoungGenerationSizeMb",
  "codeRangeSizeMb",
  "stackSizeMb",
];

/** Node ignores a limit that is misspelt or not a number. */
function checkResourceLimits(limits: ResourceLimits | undefined): ResourceLimits | undefined {
  checkOptions("workerPool: resourceLimits", limits, RESOURCE_LIMITS);
  for (const [key, value] of Object.entries(limits ?? {})) {
    if (value === undefined || (Number.isFinite(value) && value > 0)) continue;
    throw new RangeError(`workerPool: resourceLimits.${key} must be a number above 0, got ${show(value)}`);
  }
  return limits && { ...limits };
}

/**
 * Creates a pool that runs tasks on worker threads, one task at a time on each. A throw, a crash or a timeout
 * fails only that run. An idle pool uses no CPU, and does not keep the program alive.
 *
 * A task's module sees what it would in a plain `Worker`, with an empty stdin and no `workerData`.
 * `process.argv[1]` is the path of Node, so the module is never the main script. Modules for `--import` or
 * `--require` load before this is set up.
 *
 * @example
 * await using pool = workerPool({ threads: 4 });
 * await pool.run(double, 21); // 42
 */
export function workerPool(options: WorkerPoolOptions = {}): ManagedPool {
  needNode("workerPool");
  const name = checkNamedOptions("workerPool", options, [
    "threads",
    "minThreads",
    "resourceLimits",
    ...COMMON_OPTIONS,
  ]);
  const settings = settingsOf("workerPool", options, ["threads", "minThreads"]);
  const setup: ThreadSetup = {
    options: {
      ...launchOf("workerPool", options),
      resourceLimits: checkResourceLimits(options.resourceLimits),
    },
    data: pack(cloneValue(options.data)),
  };
  return managedPool(name, settings, {
    noun: "thread",
    connect: (owner) => new ThreadPoolEndpoint(owner, setup),
  });
}
