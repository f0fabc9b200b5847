import type { ChildProcess } from "node:child_process";
import { TaskLoadError } from "../../common/errors.ts";
import { builtin, optionalBuiltin } from "../../platform/node.ts";
import { libraryFile } from "../../platform/stack/user-frames.ts";
import type { Launch } from "../options.ts";
import { DEPTH_VARIABLE, depthOfChild } from "../recursion-guard.ts";
import { RUNTIME } from "../runtime/source.ts";
import { leadsGroup } from "./kill.ts";
import type { ProcessData } from "./protocol.ts";
import { restoreRawMode } from "./terminal.ts";

/** Flags that make Node run something else, or take a port that the parent has. */
const PARENTS_ONLY =
  /^(-[eip]|-pe|--(eval|print|interactive|input-type|run|(inspect|debug-port|test|watch).*))(=|$)/s;

/** A child that copies `process.env` has these files' variables already, and the files may be gone by now. */
const ENV_FILE = /^--env[-_]file/;

/** This process's flags, without those that a child must not get, and their values. */
function inheritedFlags(copiesEnv: boolean): string[] {
  let isKept = true;
  return process.execArgv.filter((word, index, words) => {
    const isScript = /^(-e|-pe|--eval)$/.test(words[index - 1] ?? "");
    if (word.startsWith("-") && !isScript)
      isKept = !PARENTS_ONLY.test(word) && !(copiesEnv && ENV_FILE.test(word));
    return isKept;
  });
}

/** What a child would inherit now. */
function inheritance(): { folder: string; flags: string; options: string | undefined } | undefined {
  try {
    return { folder: process.cwd(), flags: process.execArgv.join(" "), options: process.env.NODE_OPTIONS };
  } catch {
    // The folder has been removed, or this is a browser.
    return undefined;
  }
}

/** Node does not keep the folder that the program started in. The one in which allokit loaded is the best guess. */
const AT_START = /* @__PURE__ */ inheritance();

/**
 * Flags such as `--import tsx` name files relative to the folder that the program started in. If it has left that
 * folder, a child starts there too, and moves once those files have loaded.
 */
function moveOfChild({ env, execArgv }: Launch): { from: string; to: string } | undefined {
  const now = inheritance();
  if (AT_START === undefined || now === undefined || AT_START.folder === now.folder) return undefined;
  // Flags that the pool was given, or that the program has set since, are relative to the current folder.
  const options = env?.NODE_OPTIONS ?? now.options ?? AT_START.options;
  if (execArgv !== undefined || now.flags !== AT_START.flags || options !== AT_START.options)
    return undefined;
  const [from, to] = [AT_START.folder, now.folder];
  const { accessSync, constants } = builtin("fs");
  try {
    for (const folder of [from, to]) accessSync(folder, constants.X_OK);
    return { from, to };
  } catch {
    // A folder is gone, or the program has given up its right to enter it.
    return undefined;
  }
}

/** What makes `process.execPath` act as a plain runtime, where it is an application with one built in. */
function runtimeVariables(): Record<string, string> {
  if ("electron" in process.versions) return { ELECTRON_RUN_AS_NODE: "1" };
  return "bun" in process.versions ? { BUN_BE_BUN: "1" } : {};
}

/** Whether Node writes a profile or a coverage file when this child exits, which it cannot do if it is killed. */
export function writesFilesOnExit({ env, execArgv }: Launch): boolean {
  const flags = [...(execArgv ?? process.execArgv), (env ?? process.env).NODE_OPTIONS].join(" ");
  // Node passes this variable to a child even if that is given its own environment.
  return /--(cpu|heap)[-_]prof/.test(flags) || Boolean(env?.NODE_V8_COVERAGE ?? process.env.NODE_V8_COVERAGE);
}

/**
 * First hides how the child was started: the variables that were added for that, its first folder, and the global
 * `require` and `module` of a script that is read from standard input.
 */
function bootScript(data: ProcessData, addedVariables: string[], folder: string | undefined): string {
  return `{
  for (const name of ["require", "module", "exports", "__filename", "__dirname"]) delete globalThis[name];
  for (const name of ${JSON.stringify(addedVariables)}) delete process.env[name];
  ${folder === undefined ? "" : `process.chdir(${JSON.stringify(folder)});`}
  const runtime = ${JSON.stringify(RUNTIME)};
  process.getBuiltinModule("vm").runInThisContext(runtime, { filename: "allokit:runtime" })
    .runProcess(${JSON.stringify(data)}, runtime, (url) => import(url));
}`;
}

/**
 * Starts a child.
 *
 * @throws {TaskLoadError} When it is clear beforehand that the child cannot work.
 */
export function spawn(launch: Launch, maxResidentBytes: number): ChildProcess {
  if (optionalBuiltin("node:sea")?.isSea())
    throw new TaskLoadError(
      "processPool cannot work in a single executable application, since each child would run the whole program again. Use workerPool",
    );
  const depth = depthOfChild();
  const flags = launch.execArgv ?? inheritedFlags(launch.env === undefined);
  const env = launch.env ?? process.env;
  const needed = runtimeVariables();
  const move = moveOfChild(launch);
  const child = builtin("child_process").spawn(process.execPath, [...flags, "-"], {
    cwd: move?.from,
    stdio: ["pipe", "inherit", "inherit", "pipe", "pipe", "pipe", "pipe"],
    env: { ...env, ...needed, [DEPTH_VARIABLE]: String(depth) },
    detached: leadsGroup(),
    windowsHide: true,
  });
  // A pipe fails because the child has ended, and that is what gets reported.
  for (const pipe of child.stdio ?? []) pipe?.on("error", () => {});
  child.on("exit", (_, signal) => signal !== null && signal !== "SIGKILL" && restoreRawMode());
  const data: ProcessData = { depth, libraryFile: libraryFile(), maxResidentBytes };
  const added = Object.keys(needed).filter((name) => env[name] === undefined);
  child.stdin?.end(bootScript(data, [DEPTH_VARIABLE, ...added], move?.to));
  return child;
}
