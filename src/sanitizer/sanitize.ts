import { resolve } from "node:path";
import type { Program } from "acorn";
import { checkOptions } from "../common/options.ts";
import { show } from "../common/text.ts";
import type { SourceMap } from "./rewrite/insertions.ts";
import { RUNTIME_NAME } from "./runtime/names.ts";
import { rewriteCompiled } from "./source-maps.ts";

/** The options of `sanitize`. */
export interface SanitizeOptions {
  /** Also reports a whole number that an integer array cannot hold. Default: false, since much code wraps on purpose. */
  overflow?: boolean | undefined;
}

const RUNTIME_ENTRY = '"allokit/sanitizer/runtime"';

/** Checks options that have `overflow` and the `other` names, and returns that. */
export function overflowOf(
  where: string,
  options: SanitizeOptions | undefined,
  other: string[] = [],
): boolean {
  checkOptions(where, options, [...other, "overflow"]);
  const { overflow = false } = options ?? {};
  if (typeof overflow === "boolean") return overflow;
  throw new TypeError(`${where}: overflow must be true or false, got ${show(overflow)}`);
}

function headerFor({ sourceType }: Program, filename: string): string {
  if (sourceType === "module") return `import ${RUNTIME_ENTRY};`;
  // A file with no import and no export may be loaded as either kind.
  const created = `process.getBuiltinModule("module").createRequire(${JSON.stringify(resolve(filename))})`;
  const load = `(typeof module=="object"&&typeof require=="function"?require:${created})(${RUNTIME_ENTRY})`;
  // A variable of its own, since a global one is slow to read under Jest.
  return `var ${RUNTIME_NAME}=(${load},globalThis.${RUNTIME_NAME});`;
}

/**
 * Adds the sanitizer's checks to JavaScript, an ES module or CommonJS. Use it to write a transformer for a test
 * runner. The code that it returns imports allokit.
 *
 * If `code` ends in a `sourceMappingURL` comment, the new map leads to the original source, and ignore comments are
 * read from there.
 *
 * @example const { code, map } = sanitize(compiled, "src/index.js");
 * @throws {SyntaxError} When `code` cannot be parsed. The message names the file.
 */
export function sanitize(
  code: string,
  filename: string,
  options?: SanitizeOptions,
): { code: string; map: SourceMap } {
  for (const [name, value] of Object.entries({ code, filename })) {
    if (typeof value !== "string")
      throw new TypeError(`sanitize: ${name} must be a string, got ${show(value)}`);
  }
  const overflow = overflowOf("sanitize", options);
  return rewriteCompiled(code, filename, { overflow, header: (program) => headerFor(program, filename) });
}
