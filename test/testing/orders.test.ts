import { setTimeout as sleep } from "node:timers/promises";
import {
  arenaPool,
  cappedAllocator,
  defineTask,
  heapAllocator,
  inlinePool,
  parallelMap,
  perThread,
  runStream,
  sharedAllocator,
  transferring,
} from "allokit";
import { checkAllFailures, checkAllOrders } from "allokit/testing";
import "allokit/vitest";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { here, range, rejectionOf } from "../helpers.ts";

const task = (name, fn, options) => defineTask(import.meta.url, name, fn, options);
const echo = task("echo", (value) => value);
const count = task("count", function* (last) {
  for (let number = 1; number <= last; number++) yield number;
});

/** The runs' results, in the order in which they finish. */
async function asFinished(pool, length) {
  const results = [];
  await Promise.all(range(length).map(async (id) => results.push(await pool.run(echo, id))));
  return results;
}

async function ordersOf(length, options) {
  const orders = [];
  const summary = await checkAllOrders(
    async ({ pool }) => void orders.push(await asFinished(pool, length)),
    options,
  );
  return { ...summary, tried: orders };
}

const orderIn = ({ message }) => /pass \{ order: "(.+?)" \}/.exec(message)[1];

describe("which orders it tries", () => {
  test.each([
    [0, {}, 1],
    [3, {}, 6],
    [4, {}, 18],
    [4, { threads: 4 }, 24],
    [4, { threads: 1 }, 1],
    [3, { maxOrders: 6 }, 6],
  ])("all of those of %d runs, with %o", async (length, options, orders) => {
    expect(await ordersOf(length, options)).toMatchObject({ orders, exhaustive: true });
  });

  test("of too many, oldest first, newest first and the same random ones each time, none twice", async () => {
    const { tried, ...summary } = await ordersOf(6);
    expect(summary).toEqual({ orders: 100, exhaustive: false });
    expect(tried.slice(0, 2)).toEqual([range(6), [2, 3, 4, 5, 1, 0]]);
    expect(new Set(tried.map(String)).size).toBe(100);
    expect((await ordersOf(6)).tried).toEqual(tried);
    expect(await ordersOf(3, { maxOrders: 5 })).toMatchObject({ orders: 5, exhaustive: false });
  });

  test("a function whose choices vary from call to call is not said to be exhausted", async () => {
    let calls = 0;
    const varying = async ({ pool }) => void (await asFinished(pool, calls++ === 0 ? 2 : 3));
    expect(await checkAllOrders(varying)).toMatchObject({ exhaustive: false });
  });

  test("a loop that waits for an older run does not go on for ever", async () => {
    const polling = async ({ pool, channel }) => {
      let isDone = false;
      const run = pool.run(echo, 1).then(() => (isDone = true));
      while (!isDone) await channel("tick");
      await run;
    };
    expect(await checkAllOrders(polling, { maxOrders: 5 })).toEqual({ orders: 5, exhaustive: false });
  });

  test("fake timers do not stop it", async () => {
    vi.useFakeTimers();
    onTestFinished(() => vi.useRealTimers());
    expect(await ordersOf(3)).toMatchObject({ orders: 6 });
    const error = await rejectionOf(checkAllOrders(() => new Promise(() => {}), { stallMs: 20 }));
    expect(error.code).toBe("ERR_TASK_TIMEOUT");
  });
});

describe("what it reports", () => {
  test("another result, with the order, the runs that overtook and where the results differ", async () => {
    const line = here(3);
    const merge = async ({ pool }) => {
      const ids = [];
      await Promise.all(range(3).map((id) => pool.run(echo, id).then(() => ids.push(id))));
      return new Map([["ids", ids]]);
    };
    const error = await rejectionOf(checkAllOrders(merge));
    expect(error.code).toBe("ERR_FAILURE_SWEEP");
    expect(error.message.split("\n")).toEqual([
      'Order 2 of 6 returned another result than order 1. To repeat it, pass { order: "2.1.0" }',
      expect.stringMatching(`^  run 3 of "echo" \\(.*${line}:\\d+\\) finished before run 1$`),
      expect.stringMatching(/^ {2}run 2 of "echo" .* finished before run 1$/),
      'The result["ids"][0] is 2, and not 0',
    ]);
    const again = await rejectionOf(checkAllOrders(merge, { order: "2.1.0" }));
    expect(again.message).toMatch(/^Order "2.1.0" returned another result than oldest first/);
  });

  test("where two long texts part", async () => {
    const text = async ({ pool }) => "x".repeat(5000) + (await asFinished(pool, 2)).join("");
    const { message } = await rejectionOf(checkAllOrders(text));
    expect(message).toContain('The result goes on from index 5000 with "10", and not "01"');
  });

  test.each([
    [
      (ids) => new Set([...range(200), `last ${ids[0]}`]),
      "The result has [ 'last 1' ], and not [ 'last 0' ]",
    ],
    [(ids) => (ids[0] === 0 ? {} : { extra: 1 }), 'The result["extra"] is 1, and not undefined'],
    [(ids) => range(300 + ids[0]), "The result[300] is 300, and not undefined"],
    [
      (
        (same) => (ids) =>
          Object.assign(same, ids)
      )([]),
      "The result[0] is 1, and not 0",
    ],
  ])("the difference in result %#", async (shape, text) => {
    await expect(checkAllOrders(async ({ pool }) => shape(await asFinished(pool, 2)))).rejects.toThrow(text);
  });

  test("a throw as the cause, and not the leak that follows from it", async () => {
    const thrown = new Error("out of order");
    let calls = 0;
    const fn = async ({ allocator, pool }) => {
      calls++;
      const block = allocator.alloc(Uint8Array, 8);
      if (String(await asFinished(pool, 3)) === "1,2,0") throw thrown;
      allocator.free(block);
    };
    const error = await rejectionOf(checkAllOrders(fn));
    expect([error.code, error.cause, orderIn(error)]).toEqual(["ERR_FAILURE_SWEEP", thrown, "1.1.0"]);
    expect(error.message).toMatch(/It threw, at .*orders.test.ts.*: out of order$/);
    calls = 0;
    expect([(await rejectionOf(checkAllOrders(fn, { order: "1.1.0" }))).cause, calls]).toEqual([thrown, 1]);
    expect(await checkAllOrders(fn, { order: "2" })).toEqual({ orders: 2, exhaustive: false });
  });

  test("a leak in one order only", async () => {
    const fn = async ({ allocator, pool }) => {
      const block = allocator.alloc(Uint8Array, 8);
      if ((await asFinished(pool, 2))[0] === 0) allocator.free(block);
    };
    const error = await rejectionOf(checkAllOrders(fn));
    expect([error.code, orderIn(error), error.leaks.length]).toEqual(["ERR_LEAK", "1.0", 1]);
  });

  test.each([
    ["run", ({ pool }) => void pool.run(echo, 1)],
    ["send", ({ channel, pool }) => [channel("late"), pool.run(echo, 1)][1]],
    ["run", ({ pool }) => Promise.race([pool.run(echo, 1), pool.run(echo, 1)])],
  ])("a %s that was not awaited", async (kind, fn) => {
    expect(await rejectionOf(checkAllOrders(fn))).toMatchObject({ code: "ERR_LEAK", leaks: [{ kind }] });
  });

  test("a block that is freed while a slower run still needs it", async () => {
    const fn = async ({ allocator, pool }) => {
      const block = allocator.alloc(Uint8Array, 8);
      const runs = [pool.run(echo, block), pool.run(echo, 0).then(() => allocator.free(block))];
      await Promise.all(runs);
    };
    const error = await rejectionOf(checkAllOrders(fn));
    expect([orderIn(error), error.cause.code]).toEqual(["1.0", "ERR_MEMORY_CORRUPTED"]);
  });

  test("a freed block as a result, since those all look alike", async () => {
    const fn = ({ allocator }) => {
      const block = allocator.alloc(Uint8Array, 8);
      allocator.free(block);
      return { block };
    };
    expect((await rejectionOf(checkAllOrders(fn))).message).toContain("was returned after it was freed");
  });

  test("a long order in a short message that still repeats it", async () => {
    const seen = [];
    // The orders differ only at the end, so the search has to depart from its seeds.
    const fn = async ({ pool }) => {
      for (let step = 0; step < 300; step++) await pool.run(echo, step);
      seen.push(String(await asFinished(pool, 3)));
      if (seen.length >= 6) throw new Error("x".repeat(100_000));
    };
    const error = await rejectionOf(checkAllOrders(fn));
    expect(orderIn(error)).toMatch(/^s5(\.\d+:\d)*$/);
    expect(error.message.length).toBeLessThan(3000);
    await rejectionOf(checkAllOrders(fn, { order: orderIn(error) }));
    expect(seen.at(-1)).toBe(seen.at(-2));
    const { message } = await rejectionOf(
      checkAllOrders(({ pool }) => asFinished(pool, 500), { maxOrders: 2 }),
    );
    expect(message.split("\n")).toHaveLength(13);
    expect(message).toContain('{ order: "s1" }');
  });

  test("an order that no longer fits the function", async () => {
    const error = await rejectionOf(ordersOf(2, { order: "2.1.0" }));
    expect(error).toMatchObject({ name: "RangeError", message: expect.stringContaining("does not fit") });
  });

  test.each([
    [{ pool: inlinePool() }, /takes no pool or channel/],
    [{ channel: async () => {} }, /takes no pool or channel/],
    [{ threads: 0 }, /threads/],
    [{ maxOrders: 0 }, /maxOrders/],
    [{ stallMs: 0 }, /stallMs/],
    [{ order: 2 }, /order must be as a failure gives it/],
    [{ order: "2..1" }, /order must be/],
    [{ allocator: {} }, /allocator/],
    [{ thread: 2 }, /no option "thread"/],
  ])("the bad option %o", async (options, message) => {
    await expect(checkAllOrders(() => {}, options)).rejects.toThrow(message);
  });

  test("through the matcher", async () => {
    await expect(({ pool }) => parallelMap(pool, echo, range(3))).toSurviveAllOrders();
    await expect(({ pool }) => asFinished(pool, 3)).not.toSurviveAllOrders();
    await expect(({ pool }) => asFinished(pool, 3)).toSurviveAllOrders({ threads: 1 });
    await expect(() => new Promise(() => {})).not.toSurviveAllOrders({ stallMs: 10 });
    await expect(expect(() => {}).not.toSurviveAllOrders()).rejects.toThrow("survived 1 order");
    await expect(expect(() => {}).not.toSurviveAllOrders({ threads: 0 })).rejects.toThrow(RangeError);
  });
});

describe("its resources", () => {
  test("a message is delivered when it is sent, whenever its send resolves", async () => {
    const fn = async ({ channel }) => {
      const sends = ["a", "b", "c"].map((message) => channel(message));
      expect(channel.messages()).toEqual(["a", "b", "c"]);
      await Promise.all(sends);
      return channel.messages();
    };
    expect(await checkAllOrders(fn)).toEqual({ orders: 6, exhaustive: true });
  });

  test("the allocator has the given parent, and the pool as many threads as asked", async () => {
    const fn = ({ allocator, pool }) => {
      const block = allocator.alloc(Uint8Array, 1);
      expect([block.buffer instanceof SharedArrayBuffer, pool.concurrency]).toEqual([true, 5]);
      allocator.free(block);
    };
    await checkAllOrders(fn, { allocator: sharedAllocator(), threads: 5 });
    const parent = cappedAllocator(heapAllocator(), { maxBytes: 10 });
    expect((await rejectionOf(checkAllOrders(fn, { allocator: parent }))).cause.code).toBe(
      "ERR_OUT_OF_MEMORY",
    );
  });

  test("generators that take turns keep their own scratch memory and perThread values, which are closed", async () => {
    let open = 0;
    const state = perThread(
      () => ({ id: ++open }),
      () => open--,
    );
    const keeping = task(
      "keeping",
      function* (id, { allocator }, used) {
        const block = allocator.alloc(Uint8Array, 4).fill(id);
        used.state.owner = id;
        yield;
        return [block[0], used.state.owner];
      },
      { uses: { state } },
    );
    const fn = async ({ pool }) => {
      const results = await Promise.all(
        [1, 2].map((id) => pool.run(keeping, id, { channel: async () => {} })),
      );
      expect(results.flat()).toEqual([1, 1, 2, 2]);
    };
    expect([await checkAllOrders(fn), open]).toEqual([{ orders: 6, exhaustive: true }, 0]);
  });

  test("a generator waits for a slow loop, and leaving the loop runs its finally block", async () => {
    let closed = 0;
    const endless = task("endless", async function* () {
      try {
        for (let number = 0; ; number++) yield number;
      } finally {
        closed++;
      }
    });
    const fn = async ({ pool, channel }) => {
      for await (const number of runStream(pool, endless)) {
        await channel(number);
        if (number === 2) break;
      }
      return channel.messages();
    };
    expect([await checkAllOrders(fn, { maxOrders: 30 }), closed]).toEqual([
      { orders: 30, exhaustive: false },
      30,
    ]);
  });

  test("a generator's values can go to the channel", async () => {
    const fn = async ({ pool, channel }) => {
      await pool.run(count, 2, { channel });
      return channel.messages();
    };
    expect(await checkAllOrders(fn)).toEqual({ orders: 5, exhaustive: true });
  });

  test("a picked task does all its work, timers included, before the next", async () => {
    const steps = [];
    const slow = task("slow", async (id) => {
      steps.push(id);
      await sleep(2);
      steps.push(id);
    });
    await checkAllOrders(({ pool }) => parallelMap(pool, slow, [1, 2]));
    expect(steps).toEqual([1, 1, 2, 2, 2, 2, 1, 1]);
  });

  test("a task that waits for an abort, which another run leads to, is no deadlock", async () => {
    const idle = task("idle", (_, { signal }) => new Promise((end) => signal.addEventListener("abort", end)));
    const fn = async ({ pool }) => {
      await using scope = arenaPool(pool);
      scope.run(idle);
      return await scope.run(echo, 1);
    };
    // It does not wait for all of that.
    expect(await checkAllOrders(fn, { stallMs: 4000 })).toEqual({ orders: 2, exhaustive: true });
  }, 3000);

  test("a run that is aborted on its thread has done its work, unless nothing else has ended meanwhile", async () => {
    const seen = [];
    const noting = task("noting", (id) => void seen.push(id));
    const polling = task("polling", (_, { signal }) => {
      while (!signal.aborted);
    });
    const fn = async ({ pool }) => {
      const [early, late] = [new AbortController(), new AbortController()];
      const runs = [pool.run(echo), pool.run(noting, "early", { signal: early.signal })];
      early.abort("soon");
      runs.push(
        pool.run(noting, "late", { signal: late.signal }),
        pool.run(polling, 0, { signal: late.signal }),
      );
      const outcomes = Promise.allSettled(runs);
      await runs[0];
      late.abort("later");
      expect((await outcomes).map(({ reason }) => reason)).toEqual([undefined, "soon", "later", "later"]);
    };
    await checkAllOrders(fn, { order: "0", threads: 4 });
    expect(seen).toEqual(["late"]);
  });

  test("limits, reports and transfers work as on any pool", async () => {
    const moving = task("moving", (bytes, { allocator }) => {
      allocator.alloc(Uint8Array, 100);
      return transferring(bytes, [bytes.buffer]);
    });
    const fn = async ({ pool }) => {
      const [bytes, reports] = [new Uint8Array(4), []];
      const [moved, refused] = await Promise.all([
        pool.run(moving, bytes, { transfer: [bytes.buffer], onReport: (report) => reports.push(report) }),
        rejectionOf(pool.run(moving, new Uint8Array(1), { maxBytes: 10 })),
      ]);
      expect([bytes.length, moved.length, refused.code]).toEqual([0, 4, "ERR_OUT_OF_MEMORY"]);
      expect(reports).toMatchObject([{ task: "moving", scratch: { peakBytes: 100 } }]);
    };
    expect(await checkAllOrders(fn)).toEqual({ orders: 2, exhaustive: true });
  });

  test("a sweep can run on them", async () => {
    const fn = (resources) => checkAllFailures(({ pool }) => parallelMap(pool, echo, [1, 2]), resources);
    expect(await checkAllOrders(fn, { maxOrders: 10 })).toMatchObject({ orders: expect.any(Number) });
  });
});
