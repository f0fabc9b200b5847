import type { Worker, WorkerOptions } from "node:worker_threads";
import { libraryFile } from "../../internal/platform/frames.ts";
import { threads } from "../../internal/platform/node.ts";
import { depthOfChild } from "../recursion-guard.ts";
import { RUNTIME } from "../runtime/source.ts";
import type { RunnerData } from "../runtime/worker-endpoint.ts";
import type { ThreadData } from "./protocol.ts";

/** A module, not `eval`, which would give every task a global `require` and `module`. */
const BOOT = `const { workerData } = process.getBuiltinModule("worker_threads");
process.getBuiltinModule("vm").runInThisContext(workerData.runtime, { filename: "allokit:runtime" })
  .runThread(workerData.allokit, (url) => import(url));`;

/**
 * Starts a thread.
 *
 * @throws {TaskLoadError} When it is clear beforehand that the thread cannot work.
 */
export function spawn(data: Omit<ThreadData, keyof RunnerData>, options: WorkerOptions): Worker {
  const allokit: ThreadData = { ...data, depth: depthOfChild(), libraryFile: libraryFile() };
  return new threads.Worker(new URL(`data:text/javascript,${encodeURIComponent(BOOT)}`), {
    ...options,
    workerData: { allokit, runtime: RUNTIME },
    transferList: [data.wakeUps, data.parcels],
    name: "allokit",
  });
}
