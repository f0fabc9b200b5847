// Node and test runners apply source maps in `Error.prepareStackTrace`, so frames are formatted through it.
import { builtin } from "../node.ts";
import { type Frame, formatFrame } from "./frame.ts";

/** A frame in the shape that V8 gives to the hook. Its methods are on a prototype, from which some hooks copy. */
function asCallSite(frame: Frame): NodeJS.CallSite {
  const answers = {
    getFileName: frame.file,
    getScriptNameOrSourceURL: frame.file,
    getFunctionName: frame.name || null,
    getLineNumber: frame.line,
    getColumnNumber: frame.column,
    getEnclosingLineNumber: frame.line,
    getEnclosingColumnNumber: frame.column,
    getTypeName: null,
    getMethodName: null,
    getEvalOrigin: undefined,
    isToplevel: true,
    isNative: false,
    isEval: false,
    isConstructor: false,
    isAsync: false,
    isPromiseAll: false,
    toString: formatFrame(frame),
  };
  return Object.create(Object.fromEntries(Object.entries(answers).map(([key, value]) => [key, () => value])));
}

/** Frames as `    at …` lines, with source maps applied. */
export function mappedStack(frames: readonly Frame[]): string {
  const sites = frames.map((frame) => frame.site ?? asCallSite(frame));
  try {
    // As Node does, fall back on the main realm's hook. Jest's is there.
    const hook: typeof Error.prepareStackTrace | undefined =
      Error.prepareStackTrace ?? builtin("vm").runInThisContext("Error.prepareStackTrace");
    const lines = String(hook?.(new Error(), [...sites])).match(/^\s+at .*/gm);
    if (lines !== null) return lines.join("\n");
  } catch {
    // The hook wants more of a frame than these have, so the positions stay those of the running code.
  }
  return sites.map((site) => `    at ${site}`).join("\n");
}
