import {
  allocShared,
  arenaAllocator,
  cappedAllocator,
  defineTask,
  fixedBufferAllocator,
  heapAllocator,
  inlinePool,
  processPool,
  sharedAllocator,
  slabAllocator,
  trackingAllocator,
  trackingPool,
  transferring,
  workerPool,
} from "allokit";
import { budgetBench } from "allokit/bench";
import { container } from "allokit/container";
import {
  checkAllAllocationFailures,
  checkAllFailures,
  debugAllocator,
  failingPool,
  measure,
  poolContract,
  testingAllocator,
  testingPool,
} from "allokit/testing";
import { test } from "allokit/vitest";
import { afterAll, describe, expect } from "vitest";
import { charging } from "../fixtures/scratch-steps.js";
import { echo, scratch } from "../fixtures/tasks.js";
import { countWords, lines, twoBlocks, withDictionary } from "../fixtures/word-count.js";
import { here, rejectionOf } from "../helpers.ts";

const TEXT = "to be or not to be ";
const threads = workerPool({ threads: 1 });
const processes = processPool({ processes: 1 });
afterAll(() => Promise.all([threads.dispose(), processes.dispose()]));

const task = (fn) => defineTask(import.meta.url, "local", fn);

/** The first error of counting words on the testing resources, and of disposing them. */
async function failureOf(bug, parent) {
  const resources = { allocator: testingAllocator(), pool: testingPool(parent) };
  const steps = [() => countWords(resources, TEXT, bug), resources.pool.dispose];
  for (const step of steps) {
    const error = await step().then(() => undefined, Object);
    if (error !== undefined) return error;
  }
}

describe("scratch memory on the default testing pool", () => {
  test.for([undefined, "never frees"])("passes with the bug %s", async (bug) => {
    expect(await failureOf(bug)).toBeUndefined();
    await checkAllFailures((swept) => countWords(swept, TEXT, bug));
  });

  test.each([
    ["frees twice", "ERR_INVALID_FREE", /already freed/],
    ["writes after free", "ERR_MEMORY_CORRUPTED", /written to after it was freed.*word-count.js:5:/s],
    ["writes past the end", "ERR_MEMORY_CORRUPTED", /1 byte past its end/],
    ["returns freed memory", "ERR_MEMORY_CORRUPTED", /returned by task "countChunk" after it was freed/],
    ["passes a freed block", "ERR_MEMORY_CORRUPTED", /passed to task "countChunk" after it was freed/],
  ])("a library that %s fails, and fails a sweep", async (bug, code, message) => {
    const expected = { code, message: expect.stringMatching(message) };
    expect(await failureOf(bug)).toMatchObject(expected);
    expect(await rejectionOf(checkAllFailures((swept) => countWords(swept, TEXT, bug)))).toMatchObject(
      expected,
    );
  });

  test("assertNoLeaks reports a write after free, once", async ({ allocator, pool }) => {
    await countWords({ allocator, pool }, "a", "writes after free");
    for (const _ of ["one for each", "chunk"]) expect(pool.assertNoLeaks).toThrow(/after it was freed/);
    expect(pool).toHaveNoLeaks();
  });

  test("a generator that yields freed memory fails, also through a failing pool", async ({
    pool,
    channel,
  }) => {
    const failing = failingPool(pool, { failAt: 2 });
    const run = (input) => failing.run(lines, input, { channel });
    await run({});
    expect((await rejectionOf(run({ freesEarly: true }))).code).toBe("ERR_MEMORY_CORRUPTED");
    expect((await rejectionOf(run({}))).code).toBe("ERR_WORKER_CRASHED");
    expect(channel.messages().map(([first]) => first)).toEqual([1, 2, 3]);
  });

  test("a leaked run is reported without waiting for it", async () => {
    const pool = testingPool();
    void pool.run(task(() => new Promise(() => {})));
    expect((await rejectionOf(pool.dispose())).code).toBe("ERR_LEAK");
  });

  for (const { name, run } of poolContract(() => testingPool())) test(name, run);
});

describe("a freed input", () => {
  test.each([
    ["threads", threads],
    ["processes", processes],
  ])("fails its run on %s too", async (_name, parent) => {
    expect((await failureOf("passes a freed block", parent)).code).toBe("ERR_MEMORY_CORRUPTED");
    expect(await failureOf(undefined, parent)).toBeUndefined();
  });

  test.for([
    ["a Map's key", (block) => new Map([[block, 1]])],
    ["a Set in an array", (block) => [new Set([block])]],
    ["a DataView", (block) => ({ view: new DataView(block.buffer, block.byteOffset + 1, 2) })],
  ])("is found as %s, and names both lines", async ([_name, wrap], { allocator, pool }) => {
    const [block, allocated] = [allocator.alloc(Uint8Array, 8), here()];
    const run = pool.run(echo, wrap(block));
    const [, freed] = [allocator.free(block), here()];
    expect((await rejectionOf(run)).message).toMatch(new RegExp(`${allocated}[^]*freed at .*${freed}`));
  });

  test("is found past the quarantine, and a block that reuses its memory is not blamed", async ({ pool }) => {
    const slab = slabAllocator(heapAllocator());
    for (const parent of [heapAllocator(), slab, fixedBufferAllocator(new Uint8Array(256))]) {
      const memory = debugAllocator(parent, { quarantineBytes: 0 });
      memory.free(memory.alloc(Uint8Array, 32));
      await pool.run(echo, parent.alloc(Uint8Array, 64).subarray(16, 48));
      await pool.run(echo, memory.alloc(Uint8Array, 32).fill(0xdd));
    }
    const memory = testingAllocator();
    const large = memory.alloc(Uint8Array, 17 * 2 ** 20);
    memory.free(large);
    expect((await rejectionOf(pool.run(echo, large.subarray(5, 9)))).code).toBe("ERR_MEMORY_CORRUPTED");
  });

  test("the search calls no getter, and ends on a cycle", async ({ pool }) => {
    let reads = 0;
    const input = {
      get value() {
        return ++reads;
      },
    };
    await inlinePool().run(echo, Object.assign(input, { self: input }));
    const plainReads = reads;
    await pool.run(echo, input);
    expect(reads).toBe(2 * plainReads);
  });
});

describe("inlinePool({ allocator })", () => {
  test("takes each block and charge from it, and holds none between tasks", async ({ allocator }) => {
    const pool = inlinePool({ allocator });
    const steps = [
      ["alloc", 100],
      ["alloc", 5],
      ["realloc", 200, 0],
    ];
    await pool.run(scratch, steps);
    await pool.run(charging, 1000);
    await rejectionOf(pool.run(scratch, steps, { maxBytes: 105 }));
    expect(allocator.stats()).toMatchObject({ liveBlocks: 0, allocations: 8, peakBytes: 1001 });
  });

  test("a refusal of the parent reaches the caller", async () => {
    const pool = inlinePool({ allocator: cappedAllocator(heapAllocator(), { name: "tasks", maxBytes: 15 }) });
    expect(await rejectionOf(pool.run(twoBlocks))).toMatchObject({ budget: "tasks", requested: 20 });
  });

  test.each([
    ["shared memory", () => testingAllocator(sharedAllocator())],
    ["a slab", () => slabAllocator(heapAllocator())],
    ["the heap", () => trackingAllocator(heapAllocator())],
  ])("a result in scratch memory from %s outlives the task", async (_name, create) => {
    const pool = inlinePool({ allocator: create() });
    const fill = task((value, { allocator }) => {
      const block = allocator.realloc(allocator.alloc(Uint8Array, 1).fill(value), 2);
      return transferring({ block }, [block.buffer]);
    });
    const results = [await pool.run(fill, 1), await pool.run(fill, 2)];
    expect(results.map(({ block }) => [...block].join())).toEqual(["1,0", "2,0"]);
  });

  test("refuses what is not an allocator", () => {
    expect(() => inlinePool({ allocator: heapAllocator })).toThrow(
      /inlinePool: allocator must be an Allocator/,
    );
  });
});

describe("a sweep of a task's allocations", () => {
  const sweep = (how, options) => checkAllFailures(({ pool }) => pool.run(twoBlocks, how), options);

  test("fails each in turn", async () => {
    const refused = [];
    await checkAllFailures(({ pool }) =>
      pool.run(twoBlocks).catch((error) => {
        refused.push(error.requested);
        throw error;
      }),
    );
    expect(refused).toEqual([undefined, 10, 20]);
  });

  test("passes a task that wraps the failure or recovers, unless recovery is forbidden", async () => {
    await sweep("wraps", { allowRecovery: false });
    await sweep("recovers");
    expect((await rejectionOf(sweep("recovers", { allowRecovery: false }))).message).toMatch(
      /task allocation 2 of 2 .* failed, at .*word-count.js.*succeeded all the same/,
    );
  });

  test("finds a double free on the task's error path", async () => {
    const error = await rejectionOf(sweep("frees twice", { allowRecovery: true }));
    expect([error.code, error.cause.code]).toEqual(["ERR_FAILURE_SWEEP", "ERR_INVALID_FREE"]);
  });

  test("finds a caller that swallows what the task let through", async () => {
    const swallow = ({ pool }) =>
      pool.run(twoBlocks).catch((error) => error.requested ?? Promise.reject(error));
    expect((await rejectionOf(checkAllFailures(swallow))).message).toMatch(/task allocation 1 of 2/);
    await checkAllFailures(swallow, { allowRecovery: true });
  });
});

describe("parents", () => {
  test("testingAllocator takes one, and gives its memory back", () => {
    const parent = trackingAllocator(sharedAllocator());
    const memory = testingAllocator(new Proxy(parent, { get: (_, key) => parent[key]?.bind(parent) }));
    memory.free(allocShared(memory, Int32Array, 4));
    memory.dispose();
    expect(parent.stats()).toMatchObject({ allocations: 1, liveBlocks: 0 });
  });

  test("testingAllocator is still a factory, and refuses any other argument", () => {
    const made = [
      container().singleton("a", testingAllocator).build().get("a"),
      ...["a"].map(testingAllocator),
    ];
    for (const memory of made) expect(memory.alloc(Uint8Array, 2)).toHaveLength(2);
    for (const wrong of [sharedAllocator, "shared", 1024, null, { alloc() {} }])
      expect(() => testingAllocator(wrong)).toThrow(/testingAllocator: parent must be an Allocator/);
    expect(() => testingAllocator(heapAllocator(), { name: "a" })).toThrow(/no option "name"/);
  });

  test.each([
    ["threads", threads],
    ["processes", processes],
  ])("a sweep runs on shared memory, %s and a channel", async (_name, parent) => {
    const sent = [];
    const parents = {
      allocator: trackingAllocator(sharedAllocator()),
      pool: trackingPool(parent),
      channel: async (message) => void sent.push(message),
    };
    await checkAllFailures(async (swept) => {
      swept.allocator.free(allocShared(swept.allocator, Uint8Array, 1));
      await swept.channel(await swept.pool.run(echo, 6));
    }, parents);
    expect([sent, parents.pool.stats().tasks, parents.allocator.leaks()]).toEqual([[6, 6], 3, []]);
  });

  test("an arena or a slab under a sweep adds no failure points", async () => {
    const allocator = slabAllocator(arenaAllocator(fixedBufferAllocator(new Uint8Array(2 ** 20))));
    let calls = 0;
    const work = (memory) => {
      calls++;
      for (const size of [10, 300, 5000, 10]) memory.free(memory.alloc(Uint8Array, size));
    };
    for (const _ of ["cold", "warm"]) await checkAllAllocationFailures(work, { allocator });
    expect(calls).toBe(2 * (4 + 2));
  });

  test("a sweep refuses a parent of the wrong kind", async () => {
    for (const key of ["allocator", "pool", "channel"])
      await expect(checkAllFailures(() => {}, { [key]: {} })).rejects.toThrow(
        `checkAllFailures: ${key} must be`,
      );
  });
});

describe("a default pool closes its perThread values", () => {
  const afterTestingPool = async (fn) => {
    const pool = testingPool();
    await fn({ pool });
    await pool.dispose();
  };
  const failing = (fn) => (resources) => fn(resources).then(() => Promise.reject(new Error("on purpose")));

  test.each([
    ["testingPool", afterTestingPool, 1],
    ["measure", measure, 1],
    ["measure, after a throw", (fn) => rejectionOf(measure(failing(fn))), 1],
    ["a sweep", checkAllFailures, 2],
    ["budgetBench", (fn) => budgetBench({ time: 0, iterations: 1 }).add("a", fn).run(), 1],
    ["budgetBench, after a throw", (fn) => rejectionOf(budgetBench().add("a", failing(fn)).run()), 1],
  ])("in %s", async (_name, use, times) => {
    const { log, lookUp } = withDictionary();
    await use(({ pool }) => pool.run(lookUp));
    expect(log).toEqual(Array(times).fill(["open", "close"]).flat());
  });

  const { log, lookUp } = withDictionary();
  test("in a fixture", ({ pool }) => expect(pool.run(lookUp)).resolves.toBe(1));
  afterAll(() => expect(log.at(-1)).not.toBe("open"));

  test("and a pool that was passed in is left alone", async () => {
    const { log, lookUp } = withDictionary();
    const pool = inlinePool();
    const work = (resources) => resources.pool.run(lookUp);
    await measure(work, { pool });
    await checkAllFailures(work, { pool });
    await testingPool(pool).dispose();
    expect(log).toEqual(["open"]);
  });
});
