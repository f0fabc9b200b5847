import { checkNamedOptions, sizeLimit } from "../common/options.ts";
import type { Size } from "../common/size.ts";
import { needNode } from "../platform/node.ts";
import { type ManagedPool, managedPool } from "./managed-pool.ts";
import { checkWatchable } from "./memory-limit/interrupt.ts";
import { COMMON_OPTIONS, type CommonOptions, launchOf, settingsOf } from "./options.ts";
import { ProcessPoolEndpoint, type ProcessSetup } from "./process/pool-endpoint.ts";
import { ValueCodec } from "./process/values.ts";

/** The options of `processPool`. */
export interface ProcessPoolOptions extends CommonOptions {
  /** The most child processes. They start as work needs them. Default: `availableParallelism()`. */
  processes?: number | undefined;
  /** How many processes start at once, and stay even when idle. Default: 0. */
  minProcesses?: number | undefined;
  /**
   * The most resident memory that each child may have, with all that Node and addons hold. Between tasks, a
   * child that has used half of its room is replaced. During a task, a child that passes the ceiling is stopped,
   * and that run rejects with an `OutOfMemoryError`. Default: no ceiling.
   *
   * - If a bare child does not fit, runs reject with `ERR_WORKER_CRASHED`, and if the task's module does not, with
   *   `ERR_TASK_LOAD`. A child that is stopped with no run on it is reported to `onError`.
   * - An input or a result counts while it is in the child, and so does its copy in the pipe. A large input is read
   *   only when its turn has come, by a new child if it would take an old one past half of its room. If it does not
   *   fit, that run alone rejects.
   * - A child that is replaced closes its `perThread` values, exits before the next starts, and is not in
   *   `restarts`.
   */
  maxResidentBytes?: Size | undefined;
}

/**
 * Creates a pool that runs tasks in child processes, with the same rules as `workerPool`.
 *
 * Even a segmentation fault, a fatal engine error or one huge allocation fails only that run. Shared blocks and
 * ports cannot be sent to a child. No child outlives this process.
 *
 * - Tasks run on the child's main thread, write to this program's output, and have no `process.send`.
 * - An input that is larger than the pipe, about 200 kB, is sent as the caller's event loop turns.
 * - A child that has not exited after 2 s is killed. One with output or a profile to write gets 15 s, and `onError`
 *   is told if that is not enough.
 * - Each child leads a process group, except on Windows. A task that sends a stop signal to its own process ends
 *   it. If one ends a child while Node is still starting, no run fails.
 * - A child's exit leaves the terminal alone, except after a segmentation fault. The pool then turns raw mode back
 *   on if `process.stdin` has it. It cannot turn it off, so a child that started during a prompt can leave it on.
 *
 * @example
 * await using pool = processPool({ processes: 2 });
 * await pool.run(unzip, upload, { maxMemoryBytes: "64 MiB" });
 */
export function processPool(options: ProcessPoolOptions = {}): ManagedPool {
  needNode("processPool");
  if ("deno" in process.versions)
    throw new Error(
      "processPool cannot work on Deno, whose threads cannot write to a child's pipes. Use workerPool",
    );
  const name = checkNamedOptions("processPool", options, [
    "processes",
    "minProcesses",
    "maxResidentBytes",
    ...COMMON_OPTIONS,
  ]);
  const settings = settingsOf("processPool", options, ["processes", "minProcesses"]);
  const maxResidentBytes = sizeLimit("processPool: maxResidentBytes", options.maxResidentBytes);
  if (maxResidentBytes === 0)
    throw new RangeError("processPool: maxResidentBytes must be more than 0; leave it out for no ceiling");
  if (maxResidentBytes !== Infinity) checkWatchable("processPool: maxResidentBytes");
  const values = new ValueCodec();
  const setup: ProcessSetup = {
    ...launchOf("processPool", options),
    values,
    maxResidentBytes,
    data: values.encode(options.data),
  };
  return managedPool(name, settings, {
    noun: "process",
    connect: (owner) => new ProcessPoolEndpoint(owner, setup),
  });
}
