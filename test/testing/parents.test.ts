// Every way to get the three resources takes the same parents.
import { allocShared, inlinePool, sharedAllocator, trackingAllocator, trackingPool } from "allokit";
import { checkOnlyInjected } from "allokit/testing";
import { testWith } from "allokit/vitest";
import { afterAll, describe, expect, test } from "vitest";
import { poolOf } from "../workers/pools.ts";
import { double, hides } from "./parent-tasks.js";
import { jestOn } from "./runners.ts";

function parentsWith(pool = inlinePool()) {
  const messages = [];
  const channel = async (message) => void messages.push(message);
  const parents = { allocator: trackingAllocator(sharedAllocator()), pool: trackingPool(pool), channel };
  return {
    parents,
    used: () => [parents.allocator.stats().allocations, parents.pool.stats().tasks, messages],
  };
}

async function useAll({ allocator, pool, channel }) {
  allocator.free(allocShared(allocator, Int32Array, 4));
  await channel(`got ${await pool.run(double, 2)}`);
}

describe("testWith", () => {
  const { parents, used } = parentsWith();
  const test = testWith(parents);
  afterAll(() =>
    expect([used(), parents.allocator.stats().liveBytes]).toEqual([[2, 2, ["got 4", "got 4"]], 0]),
  );

  test.for([1, 2])(
    "gives test %d resources of its own over them",
    async (_, { allocator, pool, channel }) => {
      await useAll({ allocator, pool, channel });
      expect(channel.messages()).toEqual(["got 4"]);
    },
  );
});

test("testWith refuses what is no parent", () => {
  expect(() => testWith({ memory: sharedAllocator() })).toThrow('testWith: there is no option "memory"');
  expect(() => testWith({ allocator: sharedAllocator })).toThrow("must be an Allocator");
});

test.for([inlinePool, () => poolOf({ threads: 1 })])(
  "checkOnlyInjected does not blame what its parents take (%#)",
  async (createPool) => {
    const { parents, used } = parentsWith(createPool());
    await checkOnlyInjected(useAll, parents);
    expect(used()).toEqual([1, 1, ["got 4"]]);
  },
);

test("it still checks a task that a parent runs on this thread", async () => {
  await expect(checkOnlyInjected(({ pool }) => pool.run(hides), { pool: inlinePool() })).rejects.toThrow(
    /memory.*parent-tasks\.js/,
  );
});

test("Jest's withResources takes them second, and still finds a leak", async () => {
  const source = `const { allocShared, sharedAllocator } = require("allokit");
    const { withResources } = require("allokit/jest");
    const parents = { allocator: sharedAllocator() };
    test("frees", withResources(({ allocator }) => allocator.free(allocShared(allocator, Int32Array, 1)), parents));
    test("leaks", withResources(({ allocator }) => void allocShared(allocator, Int32Array, 1), parents));`;
  const { stderr } = await jestOn("a.test.cjs", source, [], ["--verbose"]);
  expect(stderr).toMatch(/✓ frees.*✕ leaks.*1 block \(4 B\) was never freed/s);
});
