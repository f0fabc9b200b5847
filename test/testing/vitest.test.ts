import { testingAllocator } from "allokit/testing";
import { test } from "allokit/vitest";
import { expect } from "vitest";
import { thrownBy, vitestOn } from "../helpers.ts";

test("leaking tests fail once, at the line that leaked; concurrent and retried ones are kept apart", async () => {
  const { output, tests } = await vitestOn({
    "user.test.ts": `
import { ArrayList, defineTask } from "allokit";
import { test } from "allokit/vitest";
interface ShiftsTheLines {
  whenItIsStripped: true;
}
const slow = defineTask(import.meta.url, "slow", () => new Promise((resolve) => setTimeout(resolve, 200)));
const seen = new Set<unknown>();

test("leaks a block", ({ allocator }) => {
  new ArrayList(allocator, Int32Array).append(42);
});
test("leaks a run", ({ pool }) => void pool.run(slow));
test("corrupts", ({ allocator }) => {
  const block = allocator.alloc(Uint8Array, 4);
  allocator.free(block);
  block[0] = 1;
});
test("fails first", ({ allocator }) => {
  allocator.alloc(Uint8Array, 4);
  throw new Error("its own failure");
});
test("retried", { retry: 2 }, ({ allocator }) => {
  if (seen.add(allocator).size < 3) allocator.alloc(Uint8Array, 4);
});
test.concurrent.for(["tidy", "untidy"])("%s", async (name, { allocator }) => {
  const block = allocator.alloc(Uint8Array, 4);
  await new Promise((resolve) => setTimeout(resolve, name === "tidy" ? 5 : 30));
  if (name === "tidy") allocator.free(block);
});
`,
  });
  const failures = (title) => (tests[title].status === "failed" ? tests[title].failureMessages : []);
  expect(failures("leaks a block")).toEqual([
    expect.stringMatching(/1 block, 64 B, allocated at user.test.ts:11:/),
  ]);
  expect(output).toMatch(/11\|\s+new ArrayList\(allocator, Int32Array\).append\(42\);\n\s+\|\s+\^/);
  expect(failures("leaks a run")).toEqual([
    expect.stringMatching(/1 run of "slow", started at user.test.ts:13:/),
  ]);
  expect(failures("corrupts")).toEqual([expect.stringMatching(/^MemoryCorruptedError/)]);
  expect(failures("fails first")).toEqual([expect.stringMatching(/its own failure/)]);
  expect(["retried", "tidy", "untidy"].map((title) => tests[title].status)).toEqual([
    "passed",
    "passed",
    "failed",
  ]);
});

test("any hook may free what it allocated, and what aroundEach leaks fails that attempt once", async () => {
  const { output, tests } = await vitestOn({
    "user.test.ts": `
import { test } from "allokit/vitest";
import { describe } from "vitest";
describe("around", () => {
  test.aroundEach(async (runTest, { allocator, pool, task }) => {
    const block = allocator.alloc(Uint8Array, 5);
    await runTest();
    if (task.name === "corrupted") new Uint8Array(block.buffer).fill(1);
    else if (!task.name.startsWith("forgotten") || task.result.retryCount === 1) allocator.free(block);
  });
  test("freed", () => {});
  test("forgotten", () => {});
  test("forgotten once", { retry: 1 }, () => {});
  test("forgotten after a failure", () => Promise.reject(new Error("its own failure")));
  test("corrupted", () => {});
  test("leaks inside", ({ allocator }) => void allocator.alloc(Uint8Array, 7));
});
describe("others", () => {
  test.beforeEach(({ allocator }) => {
    const block = allocator.alloc(Uint8Array, 5);
    return () => allocator.free(block);
  });
  test("freed when finished", ({ allocator, onTestFinished }) => {
    const block = allocator.alloc(Uint8Array, 5);
    onTestFinished(() => allocator.free(block));
  });
});
`,
  });
  for (const title of ["freed", "forgotten once", "freed when finished"])
    expect(tests[title].status, title).toBe("passed");
  expect(tests.forgotten).toMatchObject({
    status: "failed",
    failureMessages: [expect.stringMatching(/5 B, allocated at user.test.ts:6:/)],
  });
  expect(output).toMatch(/6\|\s+const block = allocator.alloc\(Uint8Array, 5\);\n\s+\|\s+\^/);
  expect(tests["forgotten after a failure"].failureMessages).toEqual([
    expect.stringMatching(/its own failure/),
  ]);
  expect(tests.corrupted.failureMessages[0]).toMatch(/^MemoryCorruptedError/);
  expect(tests["leaks inside"].failureMessages).toEqual([expect.stringMatching(/1 block \(7 B\)/)]);
});

test("the fixtures work, and the channel keeps every message", async ({ allocator, pool, channel }) => {
  await channel("a");
  await channel({ b: 1 });
  expect(channel.messages()).toEqual(["a", { b: 1 }]);
  for (const resource of [allocator, pool, channel]) expect(resource).toHaveNoLeaks();
});

test("toHaveNoLeaks shows the report, can be negated, and refuses what is not a tracker", () => {
  const allocator = testingAllocator();
  expect(() => expect(allocator).not.toHaveNoLeaks()).toThrow(/nothing is outstanding/);
  allocator.alloc(Uint8Array, 3);
  expect(allocator).not.toHaveNoLeaks();
  expect(thrownBy(() => expect(allocator).toHaveNoLeaks()).message).toMatch(
    /3 B, allocated at test.testing.vitest.test.ts/,
  );
  expect(() => expect({}).not.toHaveNoLeaks()).toThrow(/needs a tracking/);
});
