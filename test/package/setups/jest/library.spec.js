// Every test here passes.
jest.setTimeout(60_000);

const allokit = require("allokit");
const { withResources } = require("allokit/jest");
const { allocatorContract, channelContract, poolContract } = require("allokit/testing");
const { double, fail, hog } = require("./tasks.js");

const { exports: entries } = require("allokit/package.json");

test.each(Object.keys(entries).filter((path) => !["./vitest", "./sanitizer/register"].includes(path)))(
  "%s can be required",
  (path) => {
    expect(require(`allokit${path.slice(1)}`)).toBeDefined();
  },
);

const contracts = {
  heap: allocatorContract(() => allokit.heapAllocator()),
  slab: allocatorContract(() => allokit.slabAllocator(allokit.sharedAllocator())),
  arena: allocatorContract(() => allokit.arenaAllocator(allokit.heapAllocator())),
  inline: poolContract(() => allokit.inlinePool()),
  threads: poolContract(() => allokit.workerPool({ threads: 1 })),
  processes: poolContract(() => allokit.processPool({ processes: 1 }), { sharedMemory: false }),
  port: channelContract((deliver) => {
    const { port1, port2 } = new (require("node:worker_threads").MessageChannel)();
    const send = allokit.portChannel(port1);
    void (async () => {
      for await (const message of allokit.portReceiver(port2)) deliver(message);
    })();
    return send;
  }),
};

describe.each(Object.keys(contracts))("%s", (subject) => {
  for (const { name, run } of contracts[subject]) test(name, run);
});

test.each(["inlinePool", "workerPool", "processPool"])(
  "%s runs under fake timers, and errors keep their class",
  async (kind) => {
    jest.useFakeTimers();
    const pool = allokit[kind]();
    try {
      expect(await pool.run(double, 21)).toBe(42);
      await expect(pool.run(fail)).rejects.toBeInstanceOf(RangeError);
    } finally {
      await pool.dispose();
      jest.useRealTimers();
    }
  },
);

test.each(["workerPool", "processPool"])("%s holds a task to maxMemoryBytes", async (kind) => {
  const pool = allokit[kind]();
  const failure = await pool.run(hog, undefined, { maxMemoryBytes: "16 MiB" }).catch((error) => error);
  await pool.dispose();
  expect(failure).toBeInstanceOf(allokit.OutOfMemoryError);
});

test("the matchers pass, fail and can be negated", async () => {
  const tidy = ({ allocator }) => allocator.free(allocator.alloc(Uint8Array, 3));
  const untidy = ({ allocator }) => void allocator.alloc(Uint8Array, 3);
  await expect(tidy).toStayWithin({ peakBytes: 3 });
  await expect(tidy).not.toStayWithin({ peakBytes: 2 });
  await expect(expect(tidy).toStayWithin({ peakBytes: 2 })).rejects.toThrow(/peakBytes/);
  await expect(tidy).toSurviveAllFailures();
  await expect(untidy).not.toSurviveAllFailures();
});

test("toRetainNothing tells a leak from garbage", async () => {
  const kept = [];
  await expect(() => new Array(100).fill(1)).toRetainNothing();
  await expect(() => kept.push(new Array(100).fill(1))).not.toRetainNothing();
});

test.each([[1, 2]])(
  "a row follows the resources",
  withResources(async ({ allocator, pool, channel }, n, doubled) => {
    await channel(await pool.run(double, n));
    expect(channel.messages()).toEqual([doubled]);
    expect(allocator).toHaveNoLeaks();
  }),
);

test("budgetBench runs", async () => {
  const bench = require("allokit/bench").budgetBench({ time: 10 });
  bench.add("case", ({ allocator }) => allocator.free(allocator.alloc(Uint8Array, 3)));
  expect((await bench.run()).rows[0].latencyNs).toBeGreaterThan(0);
});
