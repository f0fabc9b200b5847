// Orders, deadlocks and races under each test runner.
import Module from "node:module";
import { describe, expect, test } from "vitest";
import { folderWith, node, scratchRoot, vitestOn } from "../helpers.ts";
import { jestIn, vitestIn } from "../sanitizer/runners.ts";

describe("the planted bugs of a parallel indexer", () => {
  const INDEXER = `const { defineTask, queueChannel, sharedAllocator } = allokit;
    const echo = defineTask("indexer", "echo", (word) => word);
    const fill = defineTask("indexer", "fill", (part) => { for (let i = 0; i < part.length; i++) part[i] = 1; });
    const good = ({ pool }) => Promise.all(["a", "b"].map((word) => pool.run(echo, word)));
    const merged = async ({ pool }) => { const all = []; await Promise.all([1, 2].map(async (n) => all.push(await pool.run(echo, n)))); return all; };
    const overlapping = async ({ allocator, pool }) => { const a = allocator.alloc(Uint8Array, 9); await Promise.allSettled([pool.run(fill, a.subarray(0, 5)), pool.run(fill, a.subarray(4))]); allocator.free(a); };
    const neverClosed = async () => { for await (const word of queueChannel({ name: "pending" })); };`;
  const fileOf = (header, check, fakeTimers) => `${header}\n${INDEXER}
    for (const [name, fn] of Object.entries({ good, merged, overlapping, neverClosed }))
      test(name, async (${fakeTimers.startsWith("t.") ? "t" : ""}) => { ${fakeTimers}; const options = { allocator: sharedAllocator(), stallMs: 50 }; await ${check}; });`;
  const MATCHER = "expect(fn).toSurviveAllOrders(options)";
  const REPORTS = {
    merged: /Order 2 of 2 returned another result.*order: "1.0".*\n.*run 2 of "echo" \(.*a.test.[cm]js:6:/,
    overlapping:
      /index 4 of its block.*\n.*a.test.[cm]js:4:.*\n.*races with a write by run 1 of "fill", at .*a.test.[cm]js:4:/,
    neverClosed:
      /Still waiting:\n *a receive from queue "pending", which is open and empty, at .*a.test.[cm]js:8:/,
  };
  const expected = {
    good: [],
    ...Object.fromEntries(
      Object.entries(REPORTS).map(([name, report]) => [name, [expect.stringMatching(report)]]),
    ),
  };

  test("under vitest, with fake timers", async () => {
    const header =
      'import * as allokit from "allokit"; import "allokit/vitest"; import { expect, test, vi } from "vitest";';
    const { failures } = await vitestIn({ "a.test.mjs": fileOf(header, MATCHER, "vi.useFakeTimers()") }, {});
    expect(failures).toEqual(expected);
  });

  test("under Jest, with fake timers", async () => {
    const header = 'const allokit = require("allokit"); require("allokit/jest");';
    const { failures } = await jestIn(
      { "a.test.cjs": fileOf(header, MATCHER, "jest.useFakeTimers()") },
      true,
    );
    expect(failures).toEqual(expected);
  });

  test("under node:test, with mock timers, and races only where there is a sanitizer", async () => {
    const header =
      'import * as allokit from "allokit"; import { checkAllOrders } from "allokit/testing"; import test from "node:test";';
    const files = { "a.test.mjs": fileOf(header, "checkAllOrders(fn, options)", "t.mock.timers.enable()") };
    const hasHooks = "registerHooks" in Module;
    const flags = [
      ...(hasHooks ? ["--import", "allokit/sanitizer/register"] : []),
      "--test",
      "--test-reporter=tap",
    ];
    const { stdout } = await node(flags, { cwd: folderWith(files, scratchRoot) });
    expect(stdout).toContain(`# fail ${hasHooks ? 3 : 2}\n`);
    for (const [name, report] of Object.entries(REPORTS))
      expect(report.test(stdout), name).toBe(hasHooks || name !== "overlapping");
  });
});

test("a test that vitest times out says who waits in it", async () => {
  const { tests, output } = await vitestOn({
    "a.test.js": `import { defineTask, queueChannel } from "allokit";
      import { checkAllFailures } from "allokit/testing";
      import { test } from "allokit/vitest";
      import { describe, expect, test as plain, vi } from "vitest";
      const echo = defineTask(import.meta.url, "echo", (n) => n);
      const wait = async (name, signal) => { await new Promise(setImmediate); await queueChannel({ name }).receive({ signal }); };
      const hangsOnFailure = (name) => ({ pool }) => pool.run(echo, 1).catch(() => wait(name));
      const older = queueChannel({ name: "older" });
      const T = { timeout: 200 };
      describe.concurrent("first of all", () => {
        for (const name of ["f1", "f2"]) test(name, T, ({ pool }) => wait(name));
        plain("bare", T, () => wait("bare"));
      });
      test("leftover", { timeout: 50 }, async ({ pool }) => { await new Promise((end) => setTimeout(end, 120)); await checkAllFailures(() => wait("leftover")); });
      test("next", T, ({ pool }) => wait("next"));
      plain("retention", T, () => expect(() => wait("retention")).toRetainNothing());
      test("fixture", T, ({ allocator, pool }) => wait("fixture"));
      test("older", T, ({ channel }) => older.receive());
      test("signal", T, ({ pool, signal }) => wait("signal", signal));
      test("fake", T, async ({ pool }) => { vi.useFakeTimers(); const waiting = queueChannel({ name: "fake" }).receive(); vi.useRealTimers(); await waiting; });
      test("retried", { ...T, retry: 1 }, ({ pool }) => wait("retried"));
      test("slow", T, ({ pool }) => new Promise(() => {}));
      test("failing", T, async ({ pool }) => { void wait("failing"); await pool.run(echo, 1); await pool.run(echo, 1); throw new Error("plain"); });
      test("sweep", T, ({ pool }) => checkAllFailures(hangsOnFailure("sweep")));
      plain("matcher", T, () => expect(hangsOnFailure("matcher")).toSurviveAllFailures());
      plain("orders", T, () => expect(() => wait("orders")).toSurviveAllOrders());
      plain("budget", T, () => expect(() => wait("budget")).toStayWithin({ tasks: 1 }));
      describe.concurrent("at once", () => {
        for (const name of ["c1", "c2"]) test(name, T, ({ allocator, pool }) => wait(name));
        test("c3", T, ({ pool }) => expect(hangsOnFailure("c3")).toSurviveAllFailures());
        plain("c4", T, ({ expect }) => expect(hangsOnFailure("c4")).toSurviveAllFailures());
        plain("unknown", T, () => expect(hangsOnFailure("unknown")).toSurviveAllFailures());
      });`,
  });
  const queuesOf = (name) =>
    tests[name].failureMessages.map((text) =>
      Array.from(text.matchAll(/queue "(\w+)"/g), ([, queue]) => queue),
    );
  for (const name of [
    "f1",
    "f2",
    "next",
    "retention",
    "fixture",
    "older",
    "signal",
    "fake",
    "sweep",
    "matcher",
    "orders",
    "budget",
    "c1",
    "c2",
    "c3",
    "c4",
  ])
    expect(queuesOf(name), name).toEqual([[name]]);
  expect(["retried", "slow", "failing", "unknown"].map(queuesOf)).toEqual([
    [["retried"], ["retried"]],
    [[]],
    [[]],
    [[]],
  ]);
  for (const name of ["sweep", "matcher", "c3", "c4"])
    expect(tests[name].failureMessages[0]).toMatch(/When run 1 of 1 \(failAt: 0\) failed, at .*a.test.js:7:/);
  expect(tests.orders.failureMessages[0]).toContain("Order 1 did not finish");
  expect(output).toMatch(
    /timed out in 200ms.*\n.*\nStill waiting:\n {2}a receive from queue "fixture", .* at wait \(a.test.js:6:/,
  );
  expect(output).not.toContain("Unhandled");
});
