import type { ResourceLimits, Worker } from "node:worker_threads";
import { TaskLoadError } from "../../core/errors.ts";
import { libraryFile } from "../../platform/frames.ts";
import { builtin, threads } from "../../platform/node.ts";
import type { TaskAddress } from "../task.ts";
import { loadError } from "./load.ts";
import { Flag, Ring, type ThreadData } from "./protocol.ts";
import { RUNTIME } from "./runtime.ts";

/** Pools may nest, but a module that starts one whenever it is imported would nest them without end. */
const MAX_DEPTH = 4;

const MOVE_IT = "Move the task to a module without side effects";

/** A module, not `eval`, which would give every task a global `require` and `module`. */
const BOOT = `const { workerData } = process.getBuiltinModule("worker_threads");
process.getBuiltinModule("vm").runInThisContext(workerData.runtime, { filename: "allokit:runtime" })
  .runThread(workerData.allokit, (url) => import(url));`;

/** What this thread was started with, if it belongs to a pool. */
function ownThreadData(): ThreadData | undefined {
  return (threads.workerData as { allokit?: ThreadData } | null | undefined)?.allokit;
}

function entryScriptUrl(): string | undefined {
  const script = process.argv[1];
  try {
    if (!threads.isMainThread || script === undefined) return undefined;
    // Node finds its entry script as `require` would, through links and without the extension.
    const path = builtin("path").resolve(script);
    return builtin("url").pathToFileURL(builtin("module").createRequire(path).resolve(path)).href;
  } catch {
    return undefined;
  }
}

/** Refuses a task whose module a thread must not import, because that would run a program again. */
export function checkLoadable(address: TaskAddress): void {
  if (address.module === entryScriptUrl()) {
    const why = `that is the entry script, which each thread would run again. ${MOVE_IT}, outside any bundle`;
    throw loadError(address, why);
  }
  if (/\.(test|spec)\.[cm]?[jt]sx?$/.test(address.module)) {
    throw loadError(address, `that is a test file, which a thread cannot import. ${MOVE_IT}`);
  }
}

/**
 * Starts a thread.
 *
 * @throws {TaskLoadError} When it is clear beforehand that the thread cannot work.
 */
export function spawn(
  data: Omit<ThreadData, "depth" | "home">,
  resourceLimits: ResourceLimits | undefined,
): Worker {
  const own = ownThreadData();
  if (own !== undefined && (own.depth >= MAX_DEPTH || new Ring(own.memory).flags.isRaised(Flag.LOADING))) {
    throw new TaskLoadError(
      `A task's module runs tasks when it is imported, or pools are nested over ${MAX_DEPTH} deep. ${MOVE_IT}`,
    );
  }
  const allokit: ThreadData = { ...data, depth: (own?.depth ?? 0) + 1, home: libraryFile() };
  return new threads.Worker(new URL(`data:text/javascript,${encodeURIComponent(BOOT)}`), {
    workerData: { allokit, runtime: RUNTIME },
    transferList: [data.bell, data.parcels],
    resourceLimits,
    name: "allokit",
  });
}
