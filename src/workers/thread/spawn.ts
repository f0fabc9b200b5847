import type { Worker, WorkerOptions } from "node:worker_threads";
import { builtin, threads } from "../../platform/node.ts";
import { libraryFile } from "../../platform/stack/user-frames.ts";
import { depthOfChild } from "../recursion-guard.ts";
import { RUNTIME } from "../runtime/source.ts";
import type { RunnerData } from "../runtime/worker-endpoint.ts";
import type { ThreadData } from "./protocol.ts";

/** A module, not `eval`, which would give every task a global `require` and `module`. */
const BOOT = `const { workerData } = process.getBuiltinModule("worker_threads");
process.getBuiltinModule("vm").runInThisContext(workerData.runtime, { filename: "allokit:runtime" })
  .runThread(workerData.allokit, (url) => import(url));`;

/**
 * Jest gives a test its own copy of `process.env`, and a thread inherits the real one. The copy is not passed as
 * the `env` option, because Node then refuses some values of `NODE_OPTIONS`.
 */
function changesToEnv(): ThreadData["envChanges"] {
  const seen = process.env;
  const real: NodeJS.ProcessEnv = builtin("vm").runInThisContext("globalThis.process?.env") ?? seen;
  if (real === seen) return {};
  const names = Object.keys({ ...real, ...seen }).filter((name) => seen[name] !== real[name]);
  return Object.fromEntries(names.map((name) => [name, seen[name]?.toString()]));
}

/**
 * Starts a thread.
 *
 * @throws {TaskLoadError} When it is clear beforehand that the thread cannot work.
 */
export function spawn(
  data: Omit<ThreadData, keyof RunnerData | "envChanges">,
  options: WorkerOptions,
): Worker {
  const envChanges = options.env === undefined ? changesToEnv() : {};
  const allokit: ThreadData = { ...data, envChanges, depth: depthOfChild(), libraryFile: libraryFile() };
  return new threads.Worker(new URL(`data:text/javascript,${encodeURIComponent(BOOT)}`), {
    ...options,
    workerData: { allokit, runtime: RUNTIME },
    transferList: [data.wakeUps, data.parcels],
    name: "allokit",
  });
}
