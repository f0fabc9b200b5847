import { cappedAllocator } from "allokit";
import { allocatorContract, assertWithin, channelContract, measure, poolContract } from "allokit/testing";
import { test } from "allokit/vitest";
import { expect } from "vitest";
import { echo } from "../fixtures/tasks.js";
import { folderWith, node, rejectionOf, scratchRoot, thrownBy } from "../helpers.ts";

async function busy({ allocator, pool, channel }) {
  allocator.free(allocator.alloc(Uint8Array, 12_288));
  await Promise.allSettled([pool.run(echo, 1), pool.run(echo, 2)]);
  await channel(await pool.run(echo, 3));
  return allocator.alloc(Uint8Array, 5).length;
}

const once = ({ allocator }) => allocator.free(allocator.alloc(Uint8Array, 100));

test("measure returns the result and exact counts", async () => {
  const usage = {
    peakBytes: 12_288,
    totalBytes: 12_293,
    allocations: 2,
    tasks: 3,
    peakTasks: 2,
    messages: 1,
    leakedBytes: 5,
  };
  expect(await measure(busy)).toEqual({ result: 5, usage });
});

test("measure works on the caller's resources, and lets an error through", async ({
  allocator,
  pool,
  channel,
}) => {
  await measure(busy, { pool, channel });
  expect([pool.stats().tasks, channel.messages()]).toEqual([3, [3]]);
  const error = await rejectionOf(measure(once, { allocator: cappedAllocator(allocator, { maxBytes: 1 }) }));
  expect(error.code).toBe("ERR_OUT_OF_MEMORY");
  await expect(measure(once, { alocator: allocator })).rejects.toThrow(/no option "alocator"/);
});

test("assertWithin admits exactly the limit, and reports every line that is over", async () => {
  const { usage } = await measure(busy);
  assertWithin(usage, usage);
  expect(
    thrownBy(() => assertWithin(usage, { tasks: 1, peakBytes: "4 KiB", messages: 1, totalBytes: 12_292 })),
  ).toMatchObject({
    code: "ERR_BUDGET_EXCEEDED",
    message:
      "Over budget on 3 lines\n  peakBytes: 12 KiB is 8 KiB over 4 KiB\n  totalBytes: 12 KiB is 1 B over 12 KiB\n  tasks: 3 is 2 over 1",
  });
});

test("a budget or a usage that could never fail is refused", async () => {
  const measured = await measure(once);
  expect(() => assertWithin(measured.usage, { peekBytes: 1 })).toThrow(/no option "peekBytes"/);
  expect(() => assertWithin(measured.usage, { tasks: Number.NaN })).toThrow(/tasks must be/);
  expect(() => assertWithin(measured.usage)).toThrow(/budget is missing/);
  expect(() => assertWithin(measured, { peakBytes: 1 })).toThrow(/usage.peakBytes must be a number/);
});

test("toStayWithin passes and fails both ways, and no other error lets .not pass", async () => {
  await expect(once).toStayWithin({ peakBytes: 100 });
  await expect(once).not.toStayWithin({ peakBytes: 99 });
  await expect(expect(once).toStayWithin({ peakBytes: 99 })).rejects.toThrow(
    "peakBytes: 100 B is 1 B over 99 B",
  );
  await expect(expect(once).not.toStayWithin({ peakBytes: 100 })).rejects.toThrow(
    "stayed within\n  peakBytes: 100 of 100",
  );
  await expect(expect(once).not.toStayWithin({ peek: 1 })).rejects.toThrow(/no option/);
  await expect(expect(() => JSON.parse("{")).not.toStayWithin({ tasks: 0 })).rejects.toThrow(/JSON/);
});

test("toSurviveAllFailures passes and fails both ways, and no other error lets .not pass", async () => {
  const swallows = ({ channel }) => channel("hello").catch(() => {});
  await expect(once).toSurviveAllFailures();
  await expect(swallows).not.toSurviveAllFailures();
  await expect(swallows).toSurviveAllFailures({ allowRecovery: true });
  await expect(expect(swallows).toSurviveAllFailures()).rejects.toThrow(/When send 1 of 1 .*measure.test.ts/);
  await expect(expect(once).not.toSurviveAllFailures()).rejects.toThrow(/survived them all/);
  await expect(expect(() => JSON.parse("{")).not.toSurviveAllFailures()).rejects.toThrow(/JSON/);
});

test("allokit/testing works under node:test", async () => {
  const source = `import { test } from "node:test";
    import { heapAllocator, inlinePool } from "allokit";
    import * as testing from "allokit/testing";
    const once = ({ allocator }) => allocator.free(allocator.alloc(Uint8Array, 8));
    for (const { name, run } of [...testing.allocatorContract(heapAllocator), ...testing.poolContract(inlinePool)]) test(name, run);
    test("sweeps", () => testing.checkAllFailures(once));
    test("measures", async () => testing.assertWithin((await testing.measure(once)).usage, { peakBytes: 8 }));
    test("leaks", () => {
      const allocator = testing.testingAllocator();
      allocator.alloc(Uint8Array, 8);
      allocator.dispose();
    });`;
  const { stdout } = await node(["--test", "--test-reporter=tap", "user.test.js"], {
    cwd: folderWith({ "user.test.js": source }, scratchRoot),
  });
  expect(stdout).toMatch(/# pass 2\d\n# fail 1\n/);
  expect(stdout).toMatch(/allocated at .*user.test.js:10:/);
});

test("an argument that would be ignored is refused by name", async () => {
  expect(() => allocatorContract(() => {}, { maxBytes: 1 })).toThrow(/allocatorContract: there is no option/);
  expect(() => channelContract(() => {}, { name: "a" })).toThrow(/channelContract: there is no option/);
  expect(() => poolContract(() => {}, { sharedMemory: "no" })).toThrow(/sharedMemory must be true or false/);
  for (const key of ["allocator", "pool", "channel"])
    await expect(measure(() => {}, { [key]: 1 })).rejects.toThrow(`measure: ${key} must be`);
});

test("toStayWithin counts what an async function that was not awaited does in the same turn", async () => {
  async function helper(resources) {
    for (let step = 0; step < 20; step++) await undefined;
    once(resources);
  }
  const lost = (resources) => void helper(resources);
  await expect(lost).not.toStayWithin({ peakBytes: 99 });
  await expect(lost).toStayWithin({ peakBytes: 100 });
});
