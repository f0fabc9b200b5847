import { arenaPool, cappedPool, defineTask, inlinePool, parallelMap, trackingPool } from "allokit";
import { test } from "allokit/vitest";
import { expect, vi } from "vitest";
import { act, echo, nap } from "../fixtures/tasks.js";
import { range, rejectionOf } from "../helpers.ts";
import { cells } from "../workers/pools.ts";

const local = (fn) => defineTask(import.meta.url, "local", fn);

test.for([
  [{}, {}, { concurrency: 4 }],
  [{}, { maxQueued: 3 }, { concurrency: 4, capacity: 7 }],
  [{}, { concurrency: 2, maxQueued: 0 }, { concurrency: 2, capacity: 2 }],
  [{}, { concurrency: 9 }, { concurrency: 4 }],
  [{ capacity: 5 }, { maxBytes: 1 }, { concurrency: 4, capacity: 5 }],
  [{ capacity: 5 }, { concurrency: 2 }, { concurrency: 2 }],
])("over a parent with %j, a cap of %j and the wrappers around it have %j", ([parent, options, expected]) => {
  const { concurrency, capacity } = arenaPool(
    trackingPool(cappedPool({ concurrency: 4, run() {}, ...parent }, options)),
  );
  expect({ concurrency, capacity }).toEqual(expected);
});

test("a caller can tighten a cap's timeoutMs and maxBytes, and cannot loosen them", async () => {
  const pool = cappedPool(
    { concurrency: 1, run: async (_task, _input, options) => options },
    { timeoutMs: 100, maxBytes: "1 KiB" },
  );
  expect(await pool.run(echo, 1)).toEqual({ timeoutMs: 100, maxBytes: 1024 });
  expect(await pool.run(echo, 1, { timeoutMs: 5, maxBytes: "1 MiB" })).toEqual({
    timeoutMs: 5,
    maxBytes: 1024,
  });
  expect(await pool.run(echo, 1, { timeoutMs: Infinity, maxBytes: 0 })).toEqual({
    timeoutMs: 100,
    maxBytes: 0,
  });
});

test("an inline pool times out a task that polls, and finishes accepted work when disposed", async () => {
  const pool = inlinePool();
  const polling = rejectionOf(pool.run(act, { starts: cells(1), index: 0, how: "poll" }, { timeoutMs: 5 }));
  const done = vi.fn();
  pool.run(nap, 5).then(done);
  await pool.dispose();
  expect([(await polling).code, done.mock.calls]).toEqual(["ERR_TASK_TIMEOUT", [[5]]]);
  expect((await rejectionOf(pool.run(echo, 1))).code).toBe("ERR_DISPOSED");
});

test("parallelMap keeps the order of its inputs, sync or async", async () => {
  const pool = { concurrency: 3, run: (task, input) => task.fn(input, {}) };
  async function* later() {
    yield* [20, 0, 10];
  }
  for (const inputs of [[20, 0, 10], later()])
    expect(await parallelMap(pool, nap, inputs)).toEqual([20, 0, 10]);
  expect(await parallelMap(pool, nap, [])).toEqual([]);
});

test.for([
  [undefined, undefined, 1024],
  [3, undefined, 3],
  [50, 4, 5],
])(
  "with concurrency %j and maxQueued %j, parallelMap reads %d inputs ahead",
  async ([concurrency, maxQueued, width], { pool }) => {
    const seen = trackingPool(cappedPool(pool, { maxQueued }));
    let ahead = 0;
    function* inputs() {
      for (const index of range(1100)) {
        ahead = Math.max(ahead, seen.stats().pending + 1);
        yield index;
      }
    }
    expect(await parallelMap(seen, echo, inputs(), { concurrency })).toEqual(range(1100));
    expect(ahead).toBe(width);
  },
);

test("on a failure parallelMap cancels the rest, waits for them and closes its source", async ({ pool }) => {
  const closed = vi.fn();
  function* endless() {
    try {
      for (let index = 0; ; index++) yield index;
    } finally {
      closed();
    }
  }
  const fn = vi.fn((index) => (index === 2 ? JSON.parse("{") : index));
  await expect(parallelMap(pool, local(fn), endless(), { concurrency: 10 })).rejects.toThrow(SyntaxError);
  expect([fn.mock.calls.length, closed.mock.calls.length, pool.stats().pending]).toEqual([3, 1, 0]);
});

test("parallelMap ends when its source throws, and on an abort while its source is silent", async ({
  pool,
}) => {
  async function* source(end) {
    yield 10_000;
    await end();
  }
  await expect(
    parallelMap(
      pool,
      nap,
      source(() => Promise.reject(new Error("source"))),
    ),
  ).rejects.toThrow("source");
  const controller = new AbortController();
  const silent = source(() => new Promise(() => controller.abort("stop")));
  expect(await rejectionOf(parallelMap(pool, nap, silent, { signal: controller.signal }))).toBe("stop");
});

test("parallelMap passes its limits on, and checks its arguments even with no inputs", async ({ pool }) => {
  expect((await rejectionOf(parallelMap(pool, nap, [10_000], { timeoutMs: 5 }))).code).toBe(
    "ERR_TASK_TIMEOUT",
  );
  const greedy = local((_, { allocator }) => allocator.alloc(Uint8Array, 2));
  expect((await rejectionOf(parallelMap(pool, greedy, [1], { maxBytes: 1 }))).code).toBe("ERR_OUT_OF_MEMORY");
  await expect(parallelMap(pool, echo, [], { concurency: 1 })).rejects.toThrow(/no option/);
  await expect(parallelMap(pool, echo, [], { concurrency: 0 })).rejects.toThrow(RangeError);
  await expect(parallelMap(pool, echo, 5)).rejects.toThrow(/must be iterable/);
});

test("a run that waits under a cap keeps the options that it was given", async ({ pool }) => {
  const cap = cappedPool(pool, { concurrency: 1, timeoutMs: 10_000 });
  const options = { timeoutMs: 5 };
  const runs = [cap.run(echo, 1), rejectionOf(cap.run(nap, 2000, options))];
  options.timeoutMs = Infinity;
  expect(await Promise.all(runs)).toMatchObject([1, { code: "ERR_TASK_TIMEOUT" }]);
});

test("what an inner arena cancels is no failure to an outer one, but what an outer one cancels is", async () => {
  const outer = arenaPool(inlinePool());
  const inner = arenaPool(outer);
  const [dropped, kept] = [inner.run(nap, 20_000), outer.run(echo, 1)];
  const joined = outer.join();
  await inner.reset();
  expect([(await rejectionOf(dropped)).code, await kept, await joined]).toEqual([
    "ERR_DISPOSED",
    1,
    undefined,
  ]);

  inner.run(nap, 20_000);
  const [failure] = await Promise.all([rejectionOf(inner.join()), outer.reset()]);
  expect(failure.code).toBe("ERR_DISPOSED");
});
