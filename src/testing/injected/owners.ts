// Reads the current stack, and says whose code each frame is.
import { callSitesOf, captureCallSite } from "../../platform/stack/capture.ts";
import { type Frame, frameOf } from "../../platform/stack/frame.ts";
import { userFrameTest } from "../../platform/stack/user-frames.ts";
import type { Call } from "./patches.ts";

/**
 * Whose code a frame is. A `loader` loads modules. A `tool` works for the test and not for the code under
 * test: the test runner, assertions, the console and source maps.
 */
export type Owner = "user" | "package" | "allokit" | "node" | "loader" | "tool";

/** A frame of the current stack. Its `file` is never empty, and has forward slashes on every system. */
export interface OwnedFrame extends Frame {
  readonly owner: Owner;
}

/** Deep enough to get from inside a package to the user's code, and on to a module loader. */
const MAX_FRAMES = 200;

const LOADER =
  /^node:internal\/(modules\/|bootstrap\/realm)|\/node_modules\/(vite-node\/|vite\/.*module-runner|vitest\/.*(module-evaluator|ModuleRunner|\/vm\.))/;
/** Jest's loader shares a file with the `jest` object, whose fake timers run the code under test. */
const JEST_RUNTIME = /\/node_modules\/jest-runtime\//;
const JEST_LOADER_FUNCTION = /require|import|load|resolve|evaluate|transform|graph/i;
const NODE_TOOL =
  /^node:(assert|internal\/(assert|console|test_runner|source_map|fs\/sync_write_stream|bootstrap\/switches|process\/warning))/;
/** A mock only passes a call on, so the packages that make mocks are not among these. */
const PACKAGE_TOOL =
  /\/node_modules\/(vitest|@vitest\/(?!spy)[^/]+|chai|expect|@jest\/[^/]+|jest-(?!mock)[^/]+|source-map-support)\//;

/** Reads stacks, and remembers the owner of each position in the code. */
export class StackReader {
  readonly #isUserFrame = userFrameTest();
  readonly #owners = new Map<string, Owner>();

  /** The callers of `entry`, innermost first. Native frames and those that only await are left out. */
  read(entry: Call["entry"]): OwnedFrame[] | undefined {
    const sites = callSitesOf(() => captureCallSite(entry, MAX_FRAMES));
    if (!Array.isArray(sites)) return undefined;
    return sites.flatMap((site) => {
      const { name, file: spelling, line, column } = frameOf(site);
      const file = spelling.replaceAll("\\", "/");
      if (!file || file.startsWith("wasm:") || (site as { isAsync?(): boolean }).isAsync?.()) return [];
      const position = `${file}:${line}:${column}`;
      const owner = this.#owners.get(position) ?? this.#ownerOf({ name, file, line, column });
      this.#owners.set(position, owner);
      return { name, file, line, column, site, owner };
    });
  }

  #ownerOf(frame: Frame): Owner {
    const { name, file } = frame;
    if (LOADER.test(file) || (JEST_RUNTIME.test(file) && JEST_LOADER_FUNCTION.test(name))) return "loader";
    if (file.startsWith("node:")) return NODE_TOOL.test(file) ? "tool" : "node";
    if (!this.#isUserFrame(frame)) return "allokit";
    if (PACKAGE_TOOL.test(file)) return "tool";
    return file.includes("/node_modules/") ? "package" : "user";
  }
}
