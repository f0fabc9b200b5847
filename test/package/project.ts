// Projects outside this one, with the packed package installed in them, as users have it.
import { spawnSync } from "node:child_process";
import { cpSync, existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { build } from "esbuild";
import { beforeAll, expect, inject } from "vitest";
import { exec, node, root, writeFiles } from "../helpers.ts";

/** Long enough for a download on a slow line. */
export const timeout = 300_000;

export const manifest = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));

/** The text of a module that imports every entry but these. */
export function everyEntryBut(...others) {
  return Object.keys(manifest.exports)
    .map((path) => `allokit${path.slice(1)}`)
    .filter((entry) => !["allokit/package.json", ...others].includes(entry))
    .map((entry, index) => `export * as entry${index} from "${entry}";\n`)
    .join("");
}

/** The versions of these packages that this project is developed with. */
export function versionsOf(...names) {
  const { packages } = JSON.parse(readFileSync(join(root, "package-lock.json"), "utf8"));
  return Object.fromEntries(names.map((name) => [name, packages[`node_modules/${name}`].version]));
}

/** Runs a program that has to succeed, and returns its output. */
export async function must(cwd, command, ...args) {
  const result = await exec(command, args, { cwd, timeout });
  expect(result.code, result.stdout + result.stderr).toBe(0);
  return result.stdout;
}

export const install = (cwd, ...specs) =>
  must(cwd, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", ...specs);

/**
 * The folder of a project that holds the files of `setups/<setup>` and already depends on `packages`
 * when allokit is installed. It lasts for the tests of the enclosing suite.
 */
export function projectOf(setup, packages = {}) {
  const project = { cwd: "" };
  beforeAll(async () => {
    const cwd = mkdtempSync(join(tmpdir(), "allokit-setup-"));
    project.cwd = cwd;
    writeFiles(cwd, { "package.json": JSON.stringify({ private: true, dependencies: packages }) });
    cpSync(join(root, "test/package/setups", setup), cwd, { recursive: true });
    await install(cwd, "--ignore-scripts", inject("tarball"));
    return () => rmSync(cwd, { recursive: true, force: true });
  }, timeout);
  return project;
}

/**
 * Compiles with the project's own TypeScript. It checks allokit's declarations, which `skipLibCheck`
 * would not, and ignores faults in those of other packages.
 */
export async function tsc({ cwd }, ...args) {
  // Its error shows that the compiler got as far as checking types.
  writeFiles(cwd, { "canary.ts": "export const count: number = true;" });
  const flags = ["--strict", "--target", "es2022", "--lib", "es2022", "--skipDefaultLibCheck", "canary.ts"];
  const { stdout, stderr } = await node(["node_modules/typescript/bin/tsc", ...flags, ...args], {
    cwd,
    timeout,
  });
  const isOurs = (line) => /^\S/.test(line) && !/^node_modules\/(?!allokit\/)/.test(line);
  expect((stdout + stderr).split("\n").filter(isOurs)).toEqual([expect.stringMatching(/^canary.*TS2322/)]);
}

/** The path of the first of these programs that is installed. If none is, it says that tests are skipped. */
export function findProgram(...names) {
  const paths = names.flatMap((name) =>
    process.env.PATH.split(delimiter).map((folder) => join(folder, name)),
  );
  const path = paths.find((path) => existsSync(path) && spawnSync(path, ["--version"]).status === 0);
  if (path === undefined) process.stderr.write(`Skipping the tests on ${names[0]}: it is not installed\n`);
  return path;
}

/** Bundles in a project as a browser would need it, with no warning, and returns the code. */
export async function bundleForBrowser({ cwd }, options) {
  const settings = { bundle: true, platform: "browser", format: "esm", write: false };
  const { outputFiles, warnings } = await build({ absWorkingDir: cwd, ...settings, ...options });
  expect(warnings).toEqual([]);
  return outputFiles[0].text;
}
