import { execFile } from "node:child_process";
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { onTestFinished } from "vitest";

export const root = fileURLToPath(new URL("..", import.meta.url));

/** Inside the package, where `allokit` resolves by name. */
export const scratchRoot = join(root, ".scratch");

/** What `step` throws. Fails if it does not. */
export function thrownBy(step) {
  try {
    step();
  } catch (error) {
    return error;
  }
  throw new Error("Expected a throw");
}

/** What `promise` rejects with. Fails if it does not. */
export function rejectionOf(promise) {
  return promise.then(
    () => Promise.reject(new Error("Expected a rejection")),
    (error) => error,
  );
}

export function deferred() {
  const parts = {};
  parts.promise = new Promise((resolve, reject) => Object.assign(parts, { resolve, reject }));
  return parts;
}

export const nextTurn = () => new Promise((resolve) => setImmediate(resolve));

export const range = (length) => Array.from({ length }, (_, index) => index);

/** `file:line` of the caller, or of that many lines below it, to compare with a report. */
export function here(linesBelow = 0) {
  const [, file, line] = /([\w.-]+):(\d+):\d+\)?$/.exec(new Error().stack.split("\n")[2]);
  return `${file}:${Number(line) + linesBelow}`;
}

export function writeFiles(folder, files) {
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
}

/** A folder with these files, removed when the test ends. */
export function folderWith(files = {}, parent = tmpdir()) {
  mkdirSync(parent, { recursive: true });
  const folder = mkdtempSync(join(parent, "allokit-"));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  writeFiles(folder, files);
  return folder;
}

/** Runs a program to its end, under a timeout. */
export function exec(command, args, options = {}) {
  const env = {
    ...process.env,
    NO_COLOR: "1",
    FORCE_COLOR: undefined,
    GITHUB_ACTIONS: undefined,
    ...options.env,
  };
  return new Promise((resolve) => {
    execFile(command, args, { cwd: root, timeout: 25_000, ...options, env }, (error, stdout, stderr) =>
      resolve({ code: error ? (error.code ?? error.signal) : 0, stdout, stderr }),
    );
  });
}

export const node = (args, options) => exec(process.execPath, args, options);

/** Runs an ES module, given as text, in a process of its own. */
export const script = (source, flags = []) => node([...flags, "--input-type=module", "-e", source]);

/** Runs vitest on these files, and returns its printed output and its JSON report. */
export async function vitestOn(files) {
  const config = "export default { test: { server: { deps: { external: [/\\/dist\\//] } } } };";
  const folder = folderWith({ "vitest.config.js": config, ...files }, scratchRoot);
  const flags = ["--reporter=default", "--reporter=json", "--outputFile=report.json"];
  const result = await node([join(root, "node_modules/vitest/vitest.mjs"), "run", ...flags], { cwd: folder });
  const report = JSON.parse(readFileSync(join(folder, "report.json"), "utf8"));
  const tests = report.testResults.flatMap((file) => file.assertionResults);
  return {
    output: result.stdout + result.stderr,
    tests: Object.fromEntries(tests.map((test) => [test.title, test])),
  };
}
