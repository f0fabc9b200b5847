// Reads the current stack, and says whose code each frame is.
import { userFrameTest } from "../../platform/frames.ts";
import type { Call } from "./patches.ts";

/**
 * Whose code a frame is. A `loader` loads modules. A `tool` works for the test and not for the code under
 * test: the test runner, assertions, the console and source maps.
 */
export type Owner = "user" | "package" | "allokit" | "node" | "loader" | "tool";

/** A frame that has a file. */
export interface Frame {
  readonly owner: Owner;
  /** With forward slashes on every system. */
  readonly file: string;
  readonly site: NodeJS.CallSite;
}

/** Deep enough to get from inside a package to the user's code, and on to a module loader. */
const MAX_FRAMES = 200;

const LOADER =
  /^node:internal\/(modules\/|bootstrap\/realm)|\/node_modules\/(jest-runtime\/|vite-node\/|vite\/.*module-runner|vitest\/.*(module-evaluator|ModuleRunner|\/vm\.))/;
const NODE_TOOL =
  /^node:(assert|internal\/(assert|console|test_runner|source_map|fs\/sync_write_stream|bootstrap\/switches|process\/warning))/;
/** A mock only passes a call on, so the packages that make mocks are not among these. */
const PACKAGE_TOOL =
  /\/node_modules\/(vitest|@vitest\/(?!spy)[^/]+|chai|expect|@jest\/[^/]+|jest-(?!mock)[^/]+|source-map-support)\//;

/** The frames below `entry`. While another stack is being formatted, V8 gives none. */
function callSitesBelow(entry: Call["entry"]): NodeJS.CallSite[] | undefined {
  const { prepareStackTrace, stackTraceLimit } = Error;
  const holder: { stack?: unknown } = {};
  Reflect.set(Error, "stackTraceLimit", MAX_FRAMES);
  Reflect.set(Error, "prepareStackTrace", (_: unknown, sites: unknown) => sites);
  try {
    Error.captureStackTrace(holder, entry);
    return Array.isArray(holder.stack) ? holder.stack : undefined;
  } finally {
    Reflect.set(Error, "stackTraceLimit", stackTraceLimit);
    Reflect.set(Error, "prepareStackTrace", prepareStackTrace);
  }
}

/** Reads stacks, and remembers the owner of each position in the code. */
export class StackReader {
  readonly #isOutsideAllokit = userFrameTest();
  readonly #owners = new Map<string, Owner>();

  /** The callers of `entry`, innermost first. Native frames and those that only await are left out. */
  read(entry: Call["entry"]): Frame[] | undefined {
    return callSitesBelow(entry)?.flatMap((site) => {
      const file = site.getFileName()?.replaceAll("\\", "/");
      if (!file || file.startsWith("wasm:") || (site as { isAsync?(): boolean }).isAsync?.()) return [];
      const position = `${file}:${site.getLineNumber()}:${site.getColumnNumber()}`;
      const owner = this.#owners.get(position) ?? this.#ownerOf(file, position);
      this.#owners.set(position, owner);
      return { owner, file, site };
    });
  }

  #ownerOf(file: string, position: string): Owner {
    if (LOADER.test(file)) return "loader";
    if (file.startsWith("node:")) return NODE_TOOL.test(file) ? "tool" : "node";
    if (!this.#isOutsideAllokit(`at ${position}`)) return "allokit";
    if (PACKAGE_TOOL.test(file)) return "tool";
    return file.includes("/node_modules/") ? "package" : "user";
  }
}
