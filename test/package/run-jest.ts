import { readFileSync } from "node:fs";
import { join } from "node:path";
import { node } from "../helpers.ts";

/** Runs the Jest in `home` on one file of the project in `cwd`. `failures` has each test's messages. */
export async function runJest({ cwd, home = cwd }, ...args) {
  const flags = ["--json", "--outputFile=report.json", "--no-watchman", `--cacheDirectory=${cwd}/.cache`];
  const program = join(home, "node_modules/jest/bin/jest.js");
  const { code, stderr } = await node([program, ...args, ...flags], { cwd, timeout: 300_000 });
  const [{ assertionResults }] = JSON.parse(readFileSync(join(cwd, "report.json"), "utf8")).testResults;
  const failures = Object.fromEntries(assertionResults.map((test) => [test.title, test.failureMessages]));
  return { code, stderr, failures };
}
