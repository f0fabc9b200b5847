import { join } from "node:path";
import { folderWith, node, root, scratchRoot } from "../helpers.ts";

const JEST = join(root, "node_modules/jest/bin/jest.js");
const VITEST = join(root, "node_modules/vitest/vitest.mjs");

/** A module for the test file to import. */
const OTHER = { "other.mjs": "export const Saved = Uint8Array;" };

/** Runs Jest on one file, with no transform. */
export function jestOn(name, source, nodeFlags, flags = []) {
  const cwd = folderWith({ [name]: source, ...OTHER }, scratchRoot);
  const config = { rootDir: cwd, testRegex: name, transform: {}, cacheDirectory: join(cwd, "cache") };
  return node([...nodeFlags, JEST, "--no-watchman", `--config=${JSON.stringify(config)}`, ...flags], { cwd });
}

/** Runs vitest on one file. */
export function vitestWith(source, flags) {
  const config =
    "export default { test: { globals: true, server: { deps: { external: [/\\/dist\\//] } } } };";
  const files = {
    "vitest.config.js": config,
    "a.test.mjs": source,
    ...OTHER,
  };
  return node([VITEST, "run", ...flags], { cwd: folderWith(files, scratchRoot) });
}
