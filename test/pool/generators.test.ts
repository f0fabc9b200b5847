import { AsyncLocalStorage } from "node:async_hooks";
import { getEventListeners } from "node:events";
import { Readable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { arenaPool, cappedPool, parallelMap, queueChannel, runStream, trackingPool } from "allokit";
import { describe, expect, test } from "vitest";
import {
  compiled,
  countTo,
  eachOf,
  endless,
  endlessOf,
  holdsOne,
  LARGE_VALUES,
  moves,
  reusesBlock,
  thenFails,
} from "../fixtures/generators.js";
import { identity, read } from "../fixtures/life.js";
import { echo } from "../fixtures/tasks.js";
import { deferred, nextTurn, range, rejectionOf } from "../helpers.ts";
import { ALL_POOLS, BOTH_POOLS, freshPath, processesOf, until } from "../workers/pools.ts";

/** The values that arrive, and then the error or the result. */
async function outcomeOf(pool, task, input, options, pause = () => {}) {
  const values = [];
  const channel = async (value) => values.push(value) && pause();
  const end = await pool.run(task, input, { ...options, channel }).catch((error) => error);
  return { values: [...values], end };
}

async function toArray(iterable) {
  const values = [];
  for await (const value of iterable) values.push(value);
  return values;
}

describe.each(ALL_POOLS)("%s", (name, create) => {
  test("values of every size arrive in order, through every wrapper, and then the result", async () => {
    const base = create({ threads: 1 });
    const pool = arenaPool(cappedPool(trackingPool(base), { concurrency: 1, timeoutMs: 25_000 }));
    const kinds = [
      (n) => n,
      (n) => ({ n }),
      (n) => new Date(n),
      (n) => Buffer.alloc(n * 9, n),
      () => undefined,
    ];
    const mixed = range(600).map((n) => kinds[n % 5](n));
    const runs = [
      outcomeOf(pool, countTo, 20_000),
      pool.run(echo, new Date(1)),
      outcomeOf(pool, eachOf, mixed, {}, nextTurn),
      outcomeOf(pool, countTo, 0),
      outcomeOf(pool, echo, "no generator"),
      outcomeOf(pool, compiled),
    ];
    const [numbers, date, others, ...rest] = await Promise.all(runs);
    expect([numbers, date, rest]).toEqual([
      { values: range(20_000), end: "done" },
      new Date(1),
      [
        { values: [], end: "done" },
        { values: [], end: "no generator" },
        { values: [0, 1], end: "done" },
      ],
    ]);
    const spell = (value) => (Buffer.isBuffer(value) ? value.toString("hex") : value);
    expect([others.values.map(spell), others.end]).toEqual([mixed.map(spell), 600]);
    expect(await toArray(runStream(pool, countTo, 300))).toEqual(range(300));
  });

  test("a value is copied before the task goes on, or moved if it says so", async () => {
    const pool = create({ threads: 1 });
    for (const length of [8, 100_000]) {
      const blocks = await toArray(runStream(pool, reusesBlock, length));
      expect(blocks.map((block) => [block.length, ...new Set(block)])).toEqual(
        [1, 2, 3].map((n) => [length, n]),
      );
    }
    expect(await outcomeOf(pool, moves)).toEqual({ values: [{ bytes: Uint8Array.of(1, 2, 3) }], end: 0 });
  });

  test.each([
    [0, 64],
    [300_000, 4],
    [3_000_000, 1],
  ])(
    "with values of %d bytes, a stuck channel holds the task at %d, until its timeout",
    async (bytes, ahead) => {
      const log = freshPath();
      const pool = create({ threads: 1, graceMs: 20_000 });
      const controller = new AbortController();
      const run = pool.run(
        endless,
        { log, bytes },
        { channel: () => new Promise(() => {}), signal: controller.signal },
      );
      await until(() => read(log).length >= ahead);
      controller.abort("enough");
      expect([await rejectionOf(run), read(log)]).toEqual(["enough", `${".".repeat(ahead)}!`]);
      for (const length of [1, Infinity]) {
        const queue = queueChannel({ capacity: 0 });
        const error = await rejectionOf(pool.run(countTo, length, { channel: queue, timeoutMs: 20 }));
        // The send that was waiting has been withdrawn.
        expect([error.code, queue.tryReceive()]).toEqual(["ERR_TASK_TIMEOUT", undefined]);
      }
    },
  );

  test("every kind of large value counts toward how far the task runs ahead", async () => {
    const pool = create({ threads: 1, graceMs: 20_000 });
    const kinds = Object.keys(LARGE_VALUES);
    for (const kind of name === "processPool" ? kinds.filter((each) => !/blob|shared/.test(each)) : kinds) {
      const log = freshPath();
      const stream = runStream(pool, endlessOf, { log, kind });
      await stream.next();
      await until(() => read(log).length >= 4);
      await sleep(10);
      await stream.return();
      expect([kind, read(log).length]).toEqual([kind, 4]);
    }
  });

  test("leaving a loop is no failure to an arena's join, and cancels no other run", async () => {
    const outer = arenaPool(create({ threads: 1, graceMs: 20_000 }));
    const inner = arenaPool(cappedPool(outer, { concurrency: 2 }));
    const stream = runStream(inner, countTo, Infinity);
    const first = stream.next();
    const others = [outer.run(echo, 1), inner.run(echo, 2), outer.join(), inner.join()];
    await first;
    await stream.return();
    expect(await Promise.all(others)).toEqual([1, 2, undefined, undefined]);
  });

  test("the values before a failure arrive first", async () => {
    const log = freshPath();
    const pool = create({ threads: 1 });
    const failing = (how) => outcomeOf(pool, thenFails, { how, log }, {}, nextTurn);
    expect(await failing("throw")).toMatchObject({ values: [1, 2, 3], end: { name: "RangeError" } });
    expect(await failing("uncloneable")).toMatchObject({
      values: [1, 2, 3],
      end: { name: "DataCloneError" },
    });
    expect(read(log)).toBe("!!");
  });

  test("a send that rejects, a signal or leaving the loop closes the generator before the run settles", async () => {
    const pool = create({ threads: 1, graceMs: 20_000 });
    const worker = await pool.run(identity);
    const { signal } = new AbortController();
    const ways = [
      async (log) => {
        const channel = async (value) => value === 5 && Promise.reject("full");
        expect(await rejectionOf(pool.run(endless, { log }, { channel }))).toBe("full");
      },
      async (log) => {
        for await (const value of runStream(pool, endless, { log }, { signal })) if (value === 5) break;
      },
      async (log) => {
        const controller = new AbortController();
        const seen = [];
        const loop = async () => {
          for await (const value of runStream(pool, endless, { log }, { signal: controller.signal }))
            if (seen.push(value) === 3) controller.abort("stop");
        };
        expect([await rejectionOf(loop()), seen]).toEqual(["stop", [0, 1, 2]]);
      },
      async (log) => {
        // The task is silent, so a `next` is pending when the stream is destroyed.
        const stream = Readable.from(runStream(pool, thenFails, { how: "sleep", log }));
        const closed = deferred();
        stream
          .on("data", (value) => value === 3 && setImmediate(() => stream.destroy()))
          .on("close", closed.resolve);
        await closed.promise;
      },
    ];
    for (const way of ways) {
      const log = freshPath();
      await way(log);
      expect(read(log)).toMatch(/^\.*!$/);
    }
    expect([await pool.run(identity), getEventListeners(signal, "abort")]).toEqual([worker, []]);
  });

  test("a timer can abort a generator whose channel is never slow", async () => {
    const options = { channel: async () => {}, signal: AbortSignal.timeout(300) };
    expect((await rejectionOf(create().run(countTo, Infinity, options))).name).toBe("TimeoutError");
  });

  test("an arena's reset is an error in the loop, and not its end", async () => {
    const scope = arenaPool(create());
    const loop = async () => {
      for await (const _ of runStream(scope, countTo, Infinity)) scope.reset();
    };
    expect((await rejectionOf(loop())).code).toBe("ERR_DISPOSED");
  });

  test("the channel runs in the caller's async context", async () => {
    const [pool, storage] = [create({ threads: 1 }), new AsyncLocalStorage()];
    const seen = [];
    const channel = async () => seen.push(storage.getStore());
    await Promise.all(["a", "b"].map((name) => storage.run(name, () => pool.run(countTo, 100, { channel }))));
    expect(seen.join("")).toBe("a".repeat(100) + "b".repeat(100));
  });

  test("no value is dropped in silence", async () => {
    const pool = create({ threads: 1 });
    const channel = async () => {};
    const ignoring = { concurrency: 1, run: async (task, input) => task.fn(input) };
    const refusals = [
      [() => pool.run(countTo, 1), /"countTo" is a generator.*runStream/],
      [() => pool.run(eachOf, [1]), /is a generator/],
      [() => parallelMap(pool, countTo, [1]), /is a generator/],
      [() => parallelMap(pool, countTo, [1], { channel }), /parallelMap takes no channel/],
      [() => pool.run(countTo, 1, { channel: [] }), /channel must be a function/],
      [() => toArray(runStream(pool, countTo, 1, { channel })), /runStream takes no channel/],
      [() => toArray(runStream(ignoring, countTo, 1)), /ignored the option "channel"/],
    ];
    if (pool.runOnEach) refusals.push([() => pool.runOnEach(countTo, 1, { channel }), /takes no channel/]);
    for (const [call, message] of refusals) {
      const error = await rejectionOf(call());
      expect([error.name, error.message]).toEqual(["TypeError", expect.stringMatching(message)]);
    }
  });
});

describe.each(BOTH_POOLS)("%s", (_name, create) => {
  test.each([
    ["exit", {}, "ERR_WORKER_CRASHED"],
    ["hog", { maxMemoryBytes: "32 MiB" }, "ERR_OUT_OF_MEMORY"],
  ])("the values before a task's %s arrive first", async (how, options, code) => {
    const pool = create({ threads: 1 });
    const outcome = await outcomeOf(pool, thenFails, { how }, options, () =>
      until(() => pool.stats().restarts),
    );
    expect(outcome).toMatchObject({ values: [1, 2, 3], end: { code } });
  });

  test("disposal waits for the values that a dead worker left", async () => {
    const pool = create({ threads: 1 });
    const events = [];
    const run = outcomeOf(pool, thenFails, { how: "exit" }, {}, () =>
      until(() => pool.stats().restarts).then(nextTurn),
    );
    await Promise.all([
      run.then(() => events.push("run")),
      pool
        .dispose()
        .then(nextTurn)
        .then(() => events.push("disposed")),
    ]);
    expect(events).toEqual(["run", "disposed"]);
  });

  test("a signal ends the wait for the values that a dead worker left", async () => {
    const pool = create({ threads: 1 });
    const controller = new AbortController();
    const options = { channel: () => new Promise(() => {}), signal: controller.signal };
    const run = rejectionOf(pool.run(thenFails, { how: "exit" }, options));
    await until(() => pool.stats().restarts === 1);
    controller.abort();
    expect((await run).code).toBe("ERR_WORKER_CRASHED");
  });

  test("values arrive while their task is busy, and leaving the loop then ends its worker", async () => {
    const pool = create({ threads: 1, graceMs: 0 });
    for await (const value of runStream(pool, thenFails, { how: "loop" })) if (value === 3) break;
    expect(pool.stats()).toMatchObject({ restarts: 1, busyThreads: 0 });
  });

  test("a loop over a stream can run other tasks on the same pool", async () => {
    const pool = create({ threads: 2 });
    const doubled = [];
    for await (const value of runStream(pool, countTo, 200)) doubled.push(await pool.run(echo, 2 * value));
    expect(doubled).toEqual(range(200).map((n) => 2 * n));
  });
});

test("a generator inside a result is refused by name", async () => {
  await expect(processesOf().run(holdsOne)).rejects.toThrow(/^A Generator cannot cross/);
});
