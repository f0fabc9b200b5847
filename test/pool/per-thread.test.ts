import { once } from "node:events";
import { rmSync, writeFileSync } from "node:fs";
import { defineTask, inlinePool, perThread, TaskLoadError, transferring } from "allokit";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { block, end, give, read, scaled, useA, useBoth } from "../fixtures/life.js";
import { range, rejectionOf } from "../helpers.ts";
import { BOTH_POOLS, freshPath, poolOf, until } from "../workers/pools.ts";

const inline = ({ data, onError } = {}) => inlinePool({ data, onError });
const lines = (log) => read(log).split("\n").slice(0, -1);

describe.each([...BOTH_POOLS, ["inlinePool", inline]])("%s", (_name, create) => {
  test("each part is opened once, with the data as it was given, and closed last first", async () => {
    const log = freshPath();
    const data = { log, key: Buffer.from("secret") };
    const pool = create({ threads: 1, data });
    data.key = "changed";
    const [first, ...rest] = await Promise.all([useA, useBoth, useA, useBoth].map((task) => pool.run(task)));
    expect([first.data, rest]).toEqual([{ log, key: Buffer.from("secret") }, ["ab", first, "ab"]]);
    await pool.dispose();
    expect(lines(log)).toEqual(["open a", "open b", "close b", "close a"]);
  });

  test("opening does not count toward the timeout", async () => {
    const pool = create({ data: { log: freshPath(), openMs: 500 } });
    expect((await pool.run(useA, 0, { timeoutMs: 300 })).name).toBe("a");
  });

  test.each([false, true])(
    "a failed open fails one run, and the next tries again (transfer: %j)",
    async (moves) => {
      const log = freshPath();
      const pool = create({ threads: 1, data: { log } });
      writeFileSync(`${log}.fail`, "");
      const run = () => pool.run(useA, 0, { transfer: moves ? [new ArrayBuffer(1)] : [] });
      const [error, ...rest] = await Promise.all([rejectionOf(run()), run(), run()]);
      expect(error).toBeInstanceOf(TaskLoadError);
      expect([error.message, error.cause.name]).toEqual([
        expect.stringMatching(/"a" failed: cannot open/),
        "RangeError",
      ]);
      expect([rest.map(({ name }) => name), lines(log)]).toEqual([["a", "a"], ["open a"]]);
    },
  );

  test.each([false, true])("a signal aborts a run whose open hangs (transfer: %j)", async (moves) => {
    const log = freshPath();
    const pool = create({ threads: 1, graceMs: 0, data: { log } });
    const controller = new AbortController();
    writeFileSync(`${log}.hang`, "");
    const run = pool.run(useA, 0, { signal: controller.signal, transfer: moves ? [new ArrayBuffer(1)] : [] });
    await until(() => read(log));
    controller.abort("enough");
    expect(await rejectionOf(run)).toBe("enough");
    // Only an inline pool has no thread to end.
    if (create === inline) writeFileSync(`${log}.go`, "");
    expect((await pool.run(useA)).name).toBe("a");
  });

  test("a close that fails is reported, the others still close, and disposal ends", async () => {
    const [log, onError] = [freshPath(), vi.fn()];
    const pool = create({ data: { log, close: "fail" }, onError });
    await pool.run(useBoth);
    await pool.dispose();
    expect(onError.mock.calls).toMatchObject([[{ message: expect.stringMatching(/cannot close/) }]]);
    expect(lines(log).slice(2)).toEqual(["close b", "close a"]);
  });

  test.each([
    ["its own", 0],
    ["frozen", 0],
    ["pooled", 4],
    ["scratch", 4],
    ["WebAssembly", 65_536],
  ])("a result that transfers a buffer (%s) arrives, and leaves the task %d bytes", async (what, left) => {
    const pool = create({ threads: 1 });
    const result = await pool.run(give, what);
    expect([Reflect.ownKeys(result), result.given[3], await pool.run(give, "what is left")]).toEqual([
      ["given"],
      7,
      left,
    ]);
  });
});

describe.each(BOTH_POOLS)("%s", (_name, create) => {
  test("parts are closed when a thread is idle for long or is recycled, but not after a crash", async () => {
    const log = freshPath();
    const idle = create({ idleMs: 1, data: { log } });
    await idle.run(useA);
    await until(() => idle.stats().threads === 0);
    const recycling = create({ threads: 1, recycleAfter: 2, data: { log } });
    await Promise.all(range(3).map(() => recycling.run(useA)));
    await rejectionOf(recycling.run(end, "exit"));
    await recycling.dispose();
    expect(lines(log)).toEqual(["open a", "close a", "open a", "close a", "open a"]);
  });

  test("an open that ends its thread fails that run or that ready, and no other", async () => {
    const log = freshPath();
    const pool = create({ threads: 1, data: { log } });
    writeFileSync(`${log}.exit`, "");
    const [error, other] = await Promise.all([rejectionOf(pool.run(useA)), pool.run(scaled, 1)]);
    expect([error.message, other]).toEqual([expect.stringMatching(/died while loading it: .* code 4/), 2]);
    writeFileSync(`${log}.exit`, "");
    expect((await rejectionOf(pool.ready([useA]))).code).toBe("ERR_TASK_LOAD");
    expect((await pool.run(useA)).name).toBe("a");
  });

  test("an open that hangs after its run has left is ended by the signal of what waits behind it", async () => {
    const [log, gate] = [freshPath(), freshPath()];
    const pool = create({ threads: 2, graceMs: 0, data: { log } });
    await pool.run(useA);
    const busy = pool.run(block, gate);
    await until(() => read(gate));
    writeFileSync(`${log}.hang`, "");
    const run = pool.run(useA);
    await until(() => lines(log).length === 2);
    rmSync(gate);
    await Promise.all([busy, run]);
    await rejectionOf(pool.runOnEach(scaled, 1, { signal: AbortSignal.timeout(200) }));
    await until(() => pool.stats().restarts === 1);
  });

  test("what ready opens is closed, even if every thread was on its way out", async () => {
    const log = freshPath();
    const pool = create({ threads: 1, recycleAfter: 1, data: { log } });
    await Promise.all([pool.run(scaled, 1), pool.ready([useA])]);
    await pool.dispose();
    expect(lines(log)).toEqual(["open a", "close a"]);
  });

  test.each([false, true])(
    "a run leaves a thread that is loading for one that is warm (transfer: %j)",
    async (moves) => {
      const [log, gate] = [freshPath(), freshPath()];
      const pool = create({ threads: 2, data: { log } });
      const warm = (await pool.run(useA)).self;
      const busy = pool.run(block, gate);
      await until(() => read(gate));
      writeFileSync(`${log}.hang`, "");
      const run = pool.run(useA, 0, { transfer: moves ? [new ArrayBuffer(1)] : [] });
      await until(() => lines(log).length === 2);
      rmSync(gate);
      expect([await busy, (await run).self]).toEqual([warm, warm]);
      writeFileSync(`${log}.go`, "");
      await pool.dispose();
      expect(lines(log)).toEqual(["open a", "open a", "close a", "close a"]);
    },
  );
});

test.each([
  ["workerPool", poolOf],
  ["inlinePool", inline],
])("on %s a result can transfer a port or a stream", async (_name, create) => {
  const pool = create();
  const { port } = await pool.run(give, "a port");
  onTestFinished(() => port.close());
  expect(await once(port, "message")).toEqual(["hello"]);
  expect((await (await pool.run(give, "a stream")).getReader().read()).value).toBe("hello");
});

test("a direct call of a task that transfers gives its result", () => {
  expect([transferring({ a: 1 }, []), transferring(5, [])]).toEqual([{ a: 1 }, 5]);
});

test("a wrong argument is named", () => {
  const define = (options) => () => defineTask(import.meta.url, "a", () => {}, options);
  expect(() => perThread()).toThrow(/open must be a function/);
  expect(() => perThread(() => {}, 1)).toThrow(/close must be a function/);
  expect(define({ use: {} })).toThrow(/no option "use"/);
  expect(define({ uses: perThread(() => {}) })).toThrow(/such as { db: database }/);
  expect(define({ uses: { db: () => {} } })).toThrow(/uses.db must be made by perThread/);
  expect(() => transferring({}, new ArrayBuffer(1))).toThrow(/items must be an array/);
});
