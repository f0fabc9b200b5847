// Checks that stop a program from starting copies of itself without end.
import { TaskLoadError } from "../common/errors.ts";
import { builtin, threads } from "../platform/node.ts";
import { loadError } from "../pool/load-error.ts";
import type { TaskAddress } from "../pool/task.ts";
import { ownHost } from "./runtime/host.ts";

/** Tells a child how deeply it is nested. Modules given to `--import` need that before the runner exists. */
export const DEPTH_VARIABLE = "ALLOKIT_DEPTH";

const MAX_DEPTH = 4;

const MOVE_IT = "Move the task to a module without side effects";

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
 * How many pools would lie between the main thread and a worker that is started from this thread.
 *
 * @throws {TaskLoadError} When this thread may not start a worker.
 */
export function depthOfChild(): number {
  const host = ownHost();
  if (host?.isImporting)
    throw new TaskLoadError(`A task's module runs tasks when it is imported. ${MOVE_IT}`);
  const depth = Number(host?.depth ?? threads.workerData?.allokit?.depth ?? process.env[DEPTH_VARIABLE]) || 0;
  if (depth < MAX_DEPTH) return depth + 1;
  throw new TaskLoadError(
    `Pools are nested over ${MAX_DEPTH} deep. Keep the recursion in the caller, and give its leaves to one pool`,
  );
}
