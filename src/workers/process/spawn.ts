import type { ChildProcess } from "node:child_process";
import { builtin } from "../../platform/node.ts";
import { libraryFile } from "../../platform/stack/user-frames.ts";
import type { Launch } from "../options.ts";
import { DEPTH_VARIABLE, depthOfChild } from "../recursion-guard.ts";
import { RUNTIME } from "../runtime/source.ts";
import { leadsGroup } from "./kill.ts";
import type { ProcessData } from "./protocol.ts";

/** Flags that make Node run something else, or take a port that the parent has. */
const PARENTS_ONLY =
  /^(-[eip]|-pe|--(eval|print|interactive|input-type|run|(inspect|debug-port|test|watch).*))(=|$)/s;

/** This process's flags, without those and their values. */
function inheritedFlags(): string[] {
  let isKept = true;
  return process.execArgv.filter((word, index, words) => {
    const isScript = /^(-e|-pe|--eval)$/.test(words[index - 1] ?? "");
    if (word.startsWith("-") && !isScript) isKept = !PARENTS_ONLY.test(word);
    return isKept;
  });
}

/** Whether Node writes a profile or a coverage file when this child exits, which it cannot do if it is killed. */
export function writesFilesOnExit({ env, execArgv }: Launch): boolean {
  const flags = [...(execArgv ?? process.execArgv), (env ?? process.env).NODE_OPTIONS].join(" ");
  // Node passes this variable to a child even if that is given its own environment.
  return /--(cpu|heap)[-_]prof/.test(flags) || Boolean(env?.NODE_V8_COVERAGE ?? process.env.NODE_V8_COVERAGE);
}

/** A script that is read from standard input has a global `require` and `module`, which no task should see. */
function bootScript(data: ProcessData): string {
  return `{
  for (const name of ["require", "module", "exports", "__filename", "__dirname"]) delete globalThis[name];
  delete process.env.${DEPTH_VARIABLE};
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
export function spawn({ env, execArgv }: Launch, maxResidentBytes: number): ChildProcess {
  const depth = depthOfChild();
  const child = builtin("child_process").spawn(process.execPath, [...(execArgv ?? inheritedFlags()), "-"], {
    stdio: ["pipe", "inherit", "inherit", "pipe", "pipe", "pipe", "pipe"],
    env: { ...(env ?? process.env), [DEPTH_VARIABLE]: String(depth) },
    detached: leadsGroup(),
    windowsHide: true,
  });
  // A pipe fails because the child has ended, and that is what gets reported.
  for (const pipe of child.stdio ?? []) pipe?.on("error", () => {});
  child.stdin?.end(bootScript({ depth, libraryFile: libraryFile(), maxResidentBytes }));
  return child;
}
