// The cases of injected-cases.test.ts under the other runners. Jest runs them in a realm of its own.
import { join } from "node:path";
import { expect, test } from "vitest";
import { folderWith, node, root, scratchRoot } from "../helpers.ts";
import { jestOn, vitestWith } from "./runners.ts";

const load = `
const assert = require("node:assert/strict");
const { casesFor, setUp } = require(${JSON.stringify(join(root, "test/fixtures/hidden-uses.cjs"))});
let tearDown;
beforeAll(async () => { tearDown = await setUp(); });
afterAll(() => tearDown());
for (const [title, body] of casesFor(require("allokit/testing"), assert)) test(title, body);
`;

test("every case holds under node:test", { timeout: 120_000 }, async () => {
  const cwd = folderWith(
    {
      "cases.cjs": `const { after: afterAll, before: beforeAll, test } = require("node:test");
${load}`,
    },
    scratchRoot,
  );
  const { code, stdout } = await node(["--test-reporter=tap", "cases.cjs"], { cwd, timeout: 110_000 });
  expect(code, stdout).toBe(0);
  expect(stdout).toMatch(/^# pass 1\d\d$/m);
});

test("every case holds under Jest, and so does the matcher", { timeout: 120_000 }, async () => {
  const cwd = folderWith(
    {
      "cases.test.cjs": `require("allokit/jest");
${load}
test("the line is that of the source, before Babel", async () => {
  const take = () => [new Uint8Array(1), /cases.test.cjs:\\d+:/.exec(new Error().stack)[0]];
  await expect(require("allokit/testing").checkOnlyInjected(take)).rejects.toThrow(take()[1]);
});
test.each([
  ["advanceTimersByTime", 10],
  ["advanceTimersByTimeAsync", 10],
  ["advanceTimersToNextTimer", 1],
  ["runAllTimers", undefined],
  ["runAllTimersAsync", undefined],
  ["runOnlyPendingTimers", undefined],
])("what jest.%s runs is watched", async (method, amount) => {
  const take = () => void (Buffer.alloc(100), require("node:fs").readFileSync(__filename));
  jest.useFakeTimers();
  const check = require("allokit/testing").checkOnlyInjected(() => (setTimeout(take, 10), jest[method](amount)));
  const error = await check.catch((thrown) => thrown).finally(() => jest.useRealTimers());
  expect(error.uses.map(({ kind }) => kind)).toEqual(["memory", "file"]);
});
test("what jest.isolateModules runs is watched, and what it loads is not", async () => {
  const load = () => void require(${JSON.stringify(join(root, "test/fixtures/top-level-table.cjs"))});
  await expect(() => jest.isolateModules(load)).toUseOnlyInjected();
  await expect(() => jest.isolateModules(() => void new Uint8Array(1))).not.toUseOnlyInjected();
});
test("a class can be mocked by assignment during a check", async () => {
  const Real = Float64Array;
  await expect(() => {
    const saved = Float64Array;
    globalThis.Float64Array = Array;
    expect(Float64Array).toBe(Array);
    globalThis.Float64Array = saved;
  }).toUseOnlyInjected();
  expect(Float64Array).toBe(Real);
});
test("the matcher", async () => {
  const before = [Uint8Array, ArrayBuffer, structuredClone, Buffer.alloc];
  await expect(() => new Uint8Array(1)).not.toUseOnlyInjected();
  await expect(({ allocator }) => expect(allocator.alloc(Buffer, 1)).toHaveLength(1)).toUseOnlyInjected();
  expect([Uint8Array, ArrayBuffer, structuredClone, Buffer.alloc]).toEqual(before);
});`,
    },
    scratchRoot,
  );
  const config = {
    rootDir: cwd,
    transform: { "test.cjs$": "babel-jest" },
    cacheDirectory: join(cwd, "cache"),
    testTimeout: 60_000,
  };
  const jest = [
    join(root, "node_modules/jest/bin/jest.js"),
    "--no-watchman",
    `--config=${JSON.stringify(config)}`,
  ];
  const { code, stderr } = await node(jest, { cwd, timeout: 110_000 });
  expect(code, stderr).toBe(0);
  expect(stderr).toMatch(/^Tests: +1\d\d passed/m);
});

const NAMED_IMPORTS = `
import { spawnSync } from "node:child_process";
import { createHash, randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { checkOnlyInjected } from "allokit/testing";
const usesOf = (fn) => checkOnlyInjected(fn).then(() => [], (error) => error.uses);
test("named imports", async () => {
  expect(await usesOf(() => randomBytes(1000))).toMatchObject([{ kind: "memory", bytes: 1000, count: 1 }]);
  expect(await usesOf(() => createHash("sha1").digest())).toMatchObject([{ kind: "memory", bytes: 20 }]);
  expect(await usesOf(() => gzipSync("text"))).toMatchObject([{ kind: "memory" }]);
  expect(await usesOf(() => readFileSync("other.mjs"))).toMatchObject([{ kind: "file" }]);
  expect(await usesOf(() => spawnSync(process.execPath, ["--version"]))).toMatchObject([{ kind: "process" }]);
});
test("a first import", async () => {
  const bytes = new Uint8Array(1);
  await checkOnlyInjected(() => Array.from({ length: 100 }, () => bytes.subarray()) && import("./other.mjs"));
  expect((await import("./other.mjs")).Saved === Uint8Array).toBe(true);
});`;

test.each([
  ["Jest's ES module mode", () => jestOn("a.test.mjs", NAMED_IMPORTS, ["--experimental-vm-modules"])],
  ["vitest's vmThreads", () => vitestWith(NAMED_IMPORTS, ["--pool=vmThreads"])],
])("in %s, named imports are seen and a first import is not harmed", async (_, run) => {
  const { code, stdout, stderr } = await run();
  expect(code, stdout + stderr).toBe(0);
  expect(stdout + stderr).toContain("2 passed");
});
