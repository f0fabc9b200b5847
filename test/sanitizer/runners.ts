// Projects whose tests run under the sanitizer.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { folderWith, node, root, scratchRoot } from "../helpers.ts";

/** Runs vitest with the plugin, or with no `options` without it. */
export async function vitestIn(files, options, ...flags) {
  const config = `import { sanitizer } from "allokit/sanitizer";
    export default {
      plugins: [${options ? `sanitizer(${JSON.stringify(options)})` : ""}],
      test: { server: { deps: { external: [/\\/dist\\//] } } },
    };`;
  const cwd = folderWith({ "vitest.config.js": config, ...files }, scratchRoot);
  const reporters = ["--reporter=default", "--reporter=json", "--outputFile=report.json"];
  return reportOf(cwd, [join(root, "node_modules/vitest/vitest.mjs"), "run", ...reporters, ...flags]);
}

/** Runs Jest with the manual's transformer, or with `isChecked` false without it. */
export function jestIn(files, isChecked, ...flags) {
  const [, transformer] = /^```js\n(.*?)^```/ms.exec(readFileSync(join(root, "docs/sanitizer.md"), "utf8"));
  const cwd = folderWith({ "sanitizer.cjs": transformer, ...files }, scratchRoot);
  const config = {
    rootDir: cwd,
    testRegex: "test\\.cjs$",
    transform: { "\\.cjs$": isChecked ? "./sanitizer.cjs" : "babel-jest" },
    transformIgnorePatterns: ["/node_modules/", "/dist/"],
    cacheDirectory: join(cwd, "cache"),
  };
  const settings = [
    "--no-watchman",
    "--json",
    "--outputFile=report.json",
    `--config=${JSON.stringify(config)}`,
  ];
  return reportOf(cwd, [join(root, "node_modules/jest/bin/jest.js"), ...settings, ...flags]);
}

/** `failures` has the messages of each test. */
async function reportOf(cwd, args) {
  const { stdout, stderr } = await node(args, { cwd, timeout: 120_000 });
  const read = (file) => JSON.parse(readFileSync(join(cwd, file), "utf8"));
  const tests = read("report.json").testResults.flatMap((file) => file.assertionResults);
  const failures = Object.fromEntries(tests.map(({ title, failureMessages }) => [title, failureMessages]));
  return { output: stdout + stderr, failures, read };
}
