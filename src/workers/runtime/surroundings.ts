// A worker starts from a string, not from a file. These functions hide the differences from a task's module.
import { builtin, threads } from "../../platform/node.ts";
import { leaveTerminalOnExit } from "../process/terminal.ts";

/**
 * Many modules resolve `process.argv[1]` to see whether they are the main script. So it must name a file that
 * exists, and that is not a module, which would take itself for the program and run.
 */
function setArgv(): void {
  process.argv.splice(1, Infinity, process.execPath);
}

/** Makes this thread look like a plain `Worker`. `envChanges` has `undefined` for a variable to delete. */
export function resemblePlainWorker(envChanges: Readonly<Record<string, string | undefined>>): void {
  setArgv();
  // Some modules take any `workerData` for a sign that they were started as their own worker.
  Reflect.set(threads, "workerData", undefined);
  builtin("module").syncBuiltinESMExports?.();
  for (const [name, value] of Object.entries(envChanges)) {
    if (value === undefined) delete process.env[name];
    else process.env[name] = value;
  }
}

/** Makes this process look like a plain child that has no input. */
export function resemblePlainChild(): void {
  setArgv();
  leaveTerminalOnExit();
  // The real one has ended already, because it brought this code. A task would wait for its `end` for ever.
  const stdin = Object.assign(builtin("stream").Readable.from([], { objectMode: false }), { fd: 0 });
  Object.defineProperty(process, "stdin", { get: () => stdin });
}
