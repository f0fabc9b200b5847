// The package as users get it: installed into a project elsewhere, from a tarball and from a git URL.
import { cpSync, existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { afterAll, beforeAll, describe, expect, inject, test } from "vitest";
import { node, root, writeFiles } from "../helpers.ts";
import { install, manifest, must, timeout } from "./project.ts";

const { devDependencies, exports } = manifest;
const work = mkdtempSync(join(tmpdir(), "allokit-install-"));
const checkout = join(work, "checkout");

const PROJECT = {
  "package.json": '{ "type": "module", "private": true }',
  "tasks.cjs": 'exports.double = require("allokit").defineTask(__filename, "double", (n) => n * 2);',
  "main.cjs": `const { testingPool } = require("allokit/testing");
    testingPool(require("allokit").workerPool()).run(require("./tasks.cjs").double, 21).then(console.log);`,
  "main.js": `import { defineTask, workerPool } from "allokit";
    const task = defineTask(process.argv[2], "double", () => {});
    console.log(await workerPool().run(task, 21).catch((error) => error.message));`,
  "erasable.ts":
    'import { defineTask } from "allokit"; export const double = defineTask(import.meta.url, "double", (n: number) => n * 2);',
  "my tasks/factor.ts": "export enum Factor { Two = 2 }",
  "my tasks/tasks.ts": `import { defineTask } from "allokit";
    import { Factor } from "./factor.js";
    export const double = defineTask(import.meta.url, "double", (n: number) => n * Factor.Two);`,
  "user.test.ts": `import { workerPool } from "allokit";
    import { test } from "allokit/vitest";
    import { expect } from "vitest";
    import { double } from "./my tasks/tasks.js";
    test("runs a TypeScript task", async ({ allocator }) => {
      await using pool = workerPool({ threads: 1 });
      expect(await pool.run(double, 21)).toBe(42);
      expect(allocator).toHaveNoLeaks();
    });
    test("leaks", ({ allocator }) => {
      allocator.alloc(Uint8Array, 7);
    });`,
};

beforeAll(async () => {
  // What a commit of the working tree would hold, so that the test covers changes not yet committed.
  const files = await must(root, "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard");
  for (const file of files.split("\0"))
    if (file && existsSync(join(root, file))) cpSync(join(root, file), join(checkout, file));
  await must(checkout, "git", "init", "--quiet");
  await must(checkout, "git", "add", ".");
  await must(
    checkout,
    "git",
    "-c",
    "user.name=test",
    "-c",
    "user.email=test@example.com",
    "commit",
    "--quiet",
    "--no-gpg-sign",
    "-m",
    "Test",
  );
}, timeout);

afterAll(() => rmSync(work, { recursive: true, force: true }), timeout);

test("npm start alone works on a fresh clone", { timeout }, async () => {
  expect(await must(checkout, "npm", "start")).toContain("Sogilis rocks!");
});

test("npm start -- cipher shifts each byte of a real file", { timeout }, async () => {
  const flags = ["--offset", "251", "--threads", "2"];
  await must(checkout, "npm", "start", "--", "cipher", "docs/heap-profile.png", "../ciphered", ...flags);
  const expected = readFileSync(join(checkout, "docs/heap-profile.png")).map((byte) => byte + 251);
  expect(readFileSync(join(work, "ciphered")).equals(expected)).toBe(true);
});

describe.each(
  Object.entries({
    tarball: () => inject("tarball"),
    git: () => `git+${pathToFileURL(checkout)}`,
  }),
)("installed from %s", (name, specifier) => {
  const cwd = join(work, name);

  beforeAll(async () => {
    writeFiles(cwd, PROJECT);
    await install(cwd, specifier());
  }, timeout);

  test("it brings no other package, and works from ESM and through require", async () => {
    expect((await must(cwd, "npm", "ls", "--all", "--parseable")).trim().split("\n")).toHaveLength(2);
    expect((await node(["main.js", "tasks.cjs"], { cwd })).stdout).toBe("42\n");
    expect((await node(["main.cjs"], { cwd })).stdout).toBe("42\n");
    for (const entry of Object.values(exports))
      expect(existsSync(join(cwd, "node_modules/allokit", entry.types ?? entry))).toBe(true);
  });

  test("without tsx, a TypeScript task runs if Node can strip it, and otherwise says what to install", async () => {
    expect((await node(["main.js", "erasable.ts"], { cwd })).stdout).toMatch(
      process.features.typescript ? /^42\n$/ : /install tsx/,
    );
    expect((await node(["main.js", "my tasks/factor.ts"], { cwd })).stdout).toMatch(/install tsx/);
  });

  test("under vitest, it runs a TypeScript task and shows the line that leaked", { timeout }, async () => {
    await install(cwd, `vitest@${devDependencies.vitest}`, `tsx@${devDependencies.tsx}`);
    const { stdout, stderr } = await node(["node_modules/vitest/vitest.mjs", "run"], { cwd });
    expect(stdout).toContain("1 failed | 1 passed");
    expect(stderr).toMatch(/allocator.alloc\(Uint8Array, 7\);\n\s+\|\s+\^/);
  });
});
