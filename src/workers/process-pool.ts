import { checkNamedOptions } from "../internal/options.ts";
import { needNode } from "../internal/platform/node.ts";
import { type ManagedPool, managedPool } from "./managed-pool.ts";
import { COMMON_OPTIONS, type CommonOptions, launchOf, settingsOf } from "./options.ts";
import { ProcessPoolEndpoint, type ProcessSetup } from "./process/pool-endpoint.ts";
import { ValueCodec } from "./process/values.ts";

/** The options of a process pool. */
export interface ProcessPoolOptions extends CommonOptions {
  /** The most child processes. They start as work needs them. Default: `availableParallelism()`. */
  processes?: number;
  /** How many start at once, and stay however idle. Default: 0. */
  minProcesses?: number;
}

/**
 * As `workerPool`, on child processes: even a segmentation fault, a fatal engine error or one huge
 * allocation fails that run alone. Shared blocks and ports cannot cross. No child outlives this process.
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
  const name = checkNamedOptions("processPool", options, ["processes", "minProcesses", ...COMMON_OPTIONS]);
  const settings = settingsOf("processPool", options, ["processes", "minProcesses"]);
  const values = new ValueCodec();
  const setup: ProcessSetup = {
    ...launchOf("processPool", options),
    values,
    data: values.encode(options.data),
  };
  return managedPool(name, settings, {
    noun: "process",
    connect: (owner) => new ProcessPoolEndpoint(owner, setup),
  });
}
