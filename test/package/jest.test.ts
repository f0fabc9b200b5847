// Jest as it is installed, with no configuration.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { node, root, writeFiles } from "../helpers.ts";
import { projectOf, timeout, tsc, versionsOf } from "./project.ts";

const project = projectOf("jest", {
  jest: "30.5.2",
  "jest-environment-jsdom": "30.5.2",
  "@types/jest": "30.0.0",
  typescript: "5.9.3",
  ...versionsOf("@types/node", "bullmq", "ioredis", "tinybench"),
});

async function jest(...args) {
  const { cwd } = project;
  const flags = ["--json", "--outputFile=report.json", "--no-watchman", `--cacheDirectory=${cwd}/.cache`];
  const { code, stderr } = await node(["node_modules/jest/bin/jest.js", ...args, ...flags], { cwd, timeout });
  const [{ assertionResults }] = JSON.parse(readFileSync(join(cwd, "report.json"), "utf8")).testResults;
  const failures = Object.fromEntries(assertionResults.map((test) => [test.title, test.failureMessages]));
  return { code, stderr, failures };
}

test("every entry can be required, the contracts pass and the matchers work", { timeout }, async () => {
  const { code, stderr } = await jest("library.spec");
  expect(code, stderr).toBe(0);
});

test("so they do under jsdom, where BullMQ itself does not load", { timeout }, async () => {
  const { code, stderr } = await jest("library.spec", "--env=jsdom", "--testNamePattern=^(?!./redis)");
  expect(code, stderr).toBe(0);
});

test("a leaking test fails once, at the line that leaked", { timeout }, async () => {
  const { stderr, failures } = await jest("leaks.spec");
  expect(failures).toEqual({
    "leaks a block": [expect.stringMatching(/1 block, 7 B, allocated at .*leaks.spec.js:6:/)],
    "leaks a run": [expect.stringMatching(/1 run of "double", started at .*leaks.spec.js:13:/)],
    "fails first": [expect.stringMatching(/^Error: its own failure/)],
    tidy: [],
    untidy: [expect.stringMatching(/1 block, 4 B/)],
  });
  expect(stderr).toMatch(/> 6 \|\s+allocator.alloc\(Uint8Array, 7\);/);
});

test("the example in the docs passes", { timeout }, async () => {
  const [, example] = /^```js\n(.*?)^```/ms.exec(readFileSync(join(root, "docs/setups.md"), "utf8"));
  writeFiles(project.cwd, { "example.spec.js": example });
  expect((await jest("example.spec")).failures).toEqual({ "frees what it takes": [] });
});

test("the matchers are typed", { timeout }, () => tsc(project, "--noEmit", "--module", "node16", "types.ts"));
