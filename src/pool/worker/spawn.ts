import { createRequire } from "node:module";
import { resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { isMainThread, type ResourceLimits, Worker, workerData } from "node:worker_threads";
import { TaskLoadError } from "../../core/errors.ts";
import type { TaskAddress } from "../task.ts";
import { loadError } from "./load.ts";
import { Flag, Ring, type ThreadData } from "./protocol.ts";

/** Pools may nest, but a module that starts one whenever it is imported would nest them without end. */
const MAX_DEPTH = 4;

const MOVE_IT = "Move the task to a module without side effects";

/** What this thread was started with, if it belongs to a pool. */
function ownThreadData(): ThreadData | undefined {
  return (workerData as { allokit?: ThreadData } | null | undefined)?.allokit;
}

function entryScriptUrl(): string | undefined {
  const script = process.argv[1];
  try {
    if (!isMainThread || script === undefined) return undefined;
    // Node finds its entry script as `require` would, through links and without the extension.
    return pathToFileURL(createRequire(resolve(script)).resolve(resolve(script))).href;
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
export function spawn(data: Omit<ThreadData, "depth">, resourceLimits: ResourceLimits | undefined): Worker {
  const own = ownThreadData();
  if (own !== undefined && (own.depth >= MAX_DEPTH || new Ring(own.memory).flags.isRaised(Flag.LOADING))) {
    throw new TaskLoadError(
      `A task's module runs tasks when it is imported, or pools are nested over ${MAX_DEPTH} deep. ${MOVE_IT}`,
    );
  }
  if (!/\/pool\/worker\/spawn\.js$/.test(import.meta.url)) {
    throw new TaskLoadError(
      "allokit was bundled, so its threads have no file to start from. " +
        "Leave it and the task modules out of the bundle (esbuild: --external:allokit)",
    );
  }
  // Not the file itself: threads inherit Node's flags, and --input-type forbids a file as the entry.
  const source = `import ${JSON.stringify(new URL("./main.js", import.meta.url).href)}`;
  const allokit: ThreadData = { ...data, depth: (own?.depth ?? 0) + 1 };
  return new Worker(new URL(`data:text/javascript,${encodeURIComponent(source)}`), {
    workerData: { allokit },
    transferList: [data.bell, data.parcels],
    resourceLimits,
    name: "allokit",
  });
}
