// Jest as it is installed, with no configuration.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { transformSync } from "esbuild";
import { describe, expect, test } from "vitest";
import { root, writeFiles } from "../helpers.ts";
import { projectOf, timeout, tsc, versionsOf } from "./project.ts";
import { runJest } from "./run-jest.ts";

const project = projectOf("jest", {
  jest: "30.5.2",
  "jest-environment-jsdom": "30.5.2",
  "@types/jest": "30.0.0",
  typescript: "5.9.3",
  ...versionsOf("@types/node", "bullmq", "ioredis", "tinybench"),
});

const jest = (...args) => runJest(project, ...args);

test("every entry can be required, the contracts pass and the matchers work", { timeout }, async () => {
  const { code, stderr } = await jest("library.spec");
  expect(code, stderr).toBe(0);
});

test("so they do under jsdom, where BullMQ itself does not load", { timeout }, async () => {
  const { code, stderr } = await jest("library.spec", "--env=jsdom", "--testNamePattern=^(?!./redis)");
  expect(code, stderr).toBe(0);
});

test("the example in the docs passes", { timeout }, async () => {
  const [, example] = /^```js\n(.*?)^```/ms.exec(readFileSync(join(root, "docs/setups.md"), "utf8"));
  writeFiles(project.cwd, { "example.spec.js": example });
  expect((await jest("example.spec")).failures).toEqual({ "frees what it takes": [] });
});

test("the matchers are typed", { timeout }, () => tsc(project, "--noEmit", "--module", "node16", "types.ts"));

describe("Jest 29.7, whose context has no Symbol.dispose before Node 24", { timeout }, () => {
  const old = projectOf("jest", {
    jest: "29.7.0",
    "@types/jest": "29.5.14",
    typescript: "5.9.3",
    ...versionsOf("@types/node"),
  });
  const PASSED = { "using disposes": [], "await using disposes": [] };

  test("`using` works as TypeScript compiles it", async () => {
    await tsc(old, "--module", "node16", "using.ts");
    expect((await runJest(old, "--testMatch=**/using.js")).failures).toEqual(PASSED);
  });

  test("`using` works as esbuild compiles it", async () => {
    const source = readFileSync(join(old.cwd, "using.ts"), "utf8");
    const { code } = transformSync(source, { loader: "ts", format: "cjs", target: "node20" });
    writeFiles(old.cwd, { "esbuild.spec.js": code });
    expect((await runJest(old, "esbuild.spec")).failures).toEqual(PASSED);
  });

  test("withResources fails a leaking test", async () => {
    const { failures } = await runJest(old, "leaks.spec");
    expect(failures).toMatchObject({
      "leaks a block": [expect.stringMatching(/leaks.spec.js:6:/)],
      tidy: [],
    });
  });
});
