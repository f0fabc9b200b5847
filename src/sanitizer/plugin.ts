import { types } from "node:util";
import { createFilter, normalizePath } from "@rollup/pluginutils";
import { show } from "../common/text.ts";
import { IN_NODE_MODULES, libraryFileTest, libraryFolder } from "./own-files.ts";
import type { SourceMap } from "./rewrite/insertions.ts";
import { rewrite } from "./rewrite/rewrite.ts";
import { RUNTIME_NAME } from "./runtime/names.ts";
import { overflowOf, type SanitizeOptions } from "./sanitize.ts";

type Patterns = string | RegExp | readonly (string | RegExp)[];

/** The options of `sanitizer`. A pattern is a glob, relative to the project's root, or a `RegExp` for the whole path. */
export interface SanitizerOptions extends SanitizeOptions {
  /** The files to check. Default: all that vitest compiles, except those in `node_modules`. */
  include?: Patterns | undefined;
  /** The files to leave as they are. */
  exclude?: Patterns | undefined;
}

/** What vite gives a plugin as `this`. */
interface TransformContext {
  getCombinedSourcemap(): SourceMap;
}

/** By its path: in a workspace, a file that is checked may belong to a package that does not depend on allokit. */
function importOfChecks(): string {
  const path = normalizePath(`${libraryFolder()}sanitizer-checks.js`).replace(/^\//, "");
  return `import {checks as ${RUNTIME_NAME}} from ${JSON.stringify(`/@fs/${path}`)};`;
}

function checkPatterns(name: string, patterns: Patterns | undefined): void {
  const isPattern = (value: unknown): boolean => typeof value === "string" || types.isRegExp(value);
  if ([patterns ?? []].flat().every(isPattern)) return;
  throw new TypeError(
    `sanitizer: ${name} must be a glob, a RegExp or an array of them, got ${show(patterns)}`,
  );
}

/**
 * Creates a plugin for vitest, which makes a test fail at the line that reads or writes past the end of a typed
 * array, or uses a freed block. It rewrites the code as it is loaded, and takes no part in `vite build`.
 *
 * Besides faults, code can notice only that a function's own text differs, as does an engine's message that quotes
 * it, and that the functions of `Atomics` are wrapped. Race checks cost time and memory only while a run is
 * pending.
 *
 * @example export default { plugins: [sanitizer()] }; // vitest.config.ts
 */
export function sanitizer(options?: SanitizerOptions): { name: string } {
  const overflow = overflowOf("sanitizer", options, ["include", "exclude"]);
  const { include, exclude } = options ?? {};
  checkPatterns("include", include);
  checkPatterns("exclude", exclude);
  const isLibraryFile = libraryFileTest();
  const header = importOfChecks();
  let isChosen = createFilter(include, exclude);
  const plugin = {
    name: "allokit:sanitizer",
    apply: "serve",
    enforce: "post",
    configResolved({ root }: { root: string }): void {
      isChosen = createFilter(include, exclude, { resolve: root });
    },
    transform: {
      // After vitest has hoisted `vi.mock`, whose factories need the runtime too.
      order: "post",
      handler(this: TransformContext, code: string, id: string) {
        const [path = ""] = id.split("?");
        const isPackage = include === undefined && IN_NODE_MODULES.test(path);
        if (isPackage || isLibraryFile(path) || /\.(json|css)$/.test(path) || !isChosen(path))
          return undefined;
        return rewrite(code, path, { overflow, inputMap: this.getCombinedSourcemap(), header: () => header });
      },
    },
  };
  return plugin;
}
