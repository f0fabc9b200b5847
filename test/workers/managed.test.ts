import { existsSync, rmSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test, vi } from "vitest";
import { block, end, identity, launch, nest, read, touch, useA } from "../fixtures/life.js";
import { act, echo } from "../fixtures/tasks.js";
import { range, rejectionOf, script } from "../helpers.ts";
import { BOTH_POOLS, cells, freshPath, poolOf, until } from "./pools.ts";

describe.each(BOTH_POOLS)("%s", (name, create) => {
  const least = name === "workerPool" ? "minThreads" : "minProcesses";
  const prelude = `
    import { ${name} as create } from "allokit";
    import * as life from "./test/fixtures/life.js";
    import * as tasks from "./test/fixtures/tasks.js";`;

  test("the minimum starts by itself, outlasts idleness and is restored after a crash", async () => {
    const pool = create({ threads: 3, minThreads: 2, idleMs: 1 });
    expect(pool.stats().threads).toBe(2);
    await Promise.all(range(3).map(() => pool.run(identity)));
    await rejectionOf(pool.run(end, "exit"));
    await sleep(50);
    await until(() => pool.stats().threads === 2);
    expect(new Set(await pool.runOnEach(identity)).size).toBe(2);
  });

  test("the minimum does not keep a program alive, and is not retried for ever if it cannot start", async () => {
    expect(await script(`${prelude} create({ ${least}: 2 });`)).toEqual({ code: 0, stdout: "", stderr: "" });
    const onError = vi.fn();
    const execArgv = ["--import", "data:text/javascript,process.exit(5)"];
    const pool = create({ minThreads: 1, onError, execArgv });
    await until(() => onError.mock.calls.length > 0);
    await sleep(200);
    expect([onError.mock.calls.length, pool.stats().threads]).toEqual([1, 0]);
    expect((await rejectionOf(pool.ready())).message).toMatch(/died as it started.*code 5/);
  });

  test("ready starts the minimum and loads tasks on each, and rejects if that fails", async () => {
    const log = freshPath();
    const pool = create({ threads: 3, minThreads: 2, data: { log } });
    await pool.ready([useA]);
    expect([read(log), pool.stats()]).toMatchObject(["open a\nopen a\n", { threads: 2, completed: 0 }]);
    const lone = create({ data: { log } });
    await lone.ready();
    expect(lone.stats().threads).toBe(1);
    writeFileSync(`${log}.fail`, "");
    expect((await rejectionOf(lone.ready([useA]))).code).toBe("ERR_TASK_LOAD");
    expect((await lone.run(useA)).name).toBe("a");
    await expect(lone.ready(useA)).rejects.toThrow(/must be an array/);
  });

  test("runOnEach runs once on each thread that is alive, a busy one too", async () => {
    const gate = freshPath();
    const pool = create({ threads: 2 });
    expect(await pool.runOnEach(identity)).toEqual([]);
    const busy = pool.run(block, gate);
    await until(() => read(gate));
    const other = await pool.run(identity);
    const each = pool.runOnEach(identity);
    const aborted = rejectionOf(pool.runOnEach(identity, 0, { signal: AbortSignal.timeout(50) }));
    expect([(await aborted).name, await pool.run(identity)]).toEqual(["TimeoutError", other]);
    rmSync(gate);
    expect(await each).toEqual([await busy, other]);
    await expect(pool.runOnEach(echo, 1, { transfer: [new ArrayBuffer(1)] })).rejects.toThrow(TypeError);
    await pool.dispose();
    for (const late of [pool.runOnEach(echo, 1), pool.ready()])
      expect((await rejectionOf(late)).code).toBe("ERR_DISPOSED");
  });

  test("runOnEach and ready wait for the replacement of a thread that the minimum needs", async () => {
    const pool = create({ threads: 1, minThreads: 1, recycleAfter: 1 });
    const calls = [await pool.runOnEach(identity)];
    const controller = new AbortController();
    const aborted = rejectionOf(pool.runOnEach(identity, 0, { signal: controller.signal }));
    const later = [pool.runOnEach(identity), pool.ready([echo]), pool.runOnEach(identity)];
    controller.abort("enough");
    await pool.dispose();
    calls.push(await later[0], await later[2]);
    expect([calls.map(({ length }) => length), new Set(calls.flat()).size]).toEqual([[1, 1, 1], 3]);
    expect([await aborted, await later[1], pool.stats().threads]).toEqual(["enough", undefined, 0]);
  });

  test("they take the first replacement that there is room for, not that of a thread with a long last task", async () => {
    const gate = freshPath();
    const pool = create({ threads: 2, minThreads: 1, recycleAfter: 1 });
    const busy = pool.run(block, gate);
    await until(() => read(gate));
    await pool.run(identity);
    const first = Promise.all([pool.ready([echo]), pool.runOnEach(echo, 1)]);
    expect(await Promise.race([first, busy])).toEqual([undefined, [1]]);
    rmSync(gate);
  });

  test("each thread runs exactly recycleAfter tasks, and that is no restart", async () => {
    const pool = create({ threads: 1, recycleAfter: 3 });
    const ids = await Promise.all(range(8).map(() => pool.run(identity)));
    expect(ids.map((id) => ids.indexOf(id))).toEqual([0, 0, 0, 3, 3, 3, 6, 6]);
    expect(pool.stats()).toMatchObject({ completed: 8, restarts: 0 });
  });

  test("env and execArgv replace those of the program", async () => {
    const pool = create({ env: { ONLY: "this", NOT: undefined }, execArgv: ["--no-deprecation"] });
    expect(await pool.run(launch)).toEqual({
      env: { ONLY: "this" },
      execArgv: ["--no-deprecation"],
      globals: [],
    });
  });

  test("a timer that throws on an idle thread goes to onError with its cause, or else is a warning", async () => {
    const onError = vi.fn();
    await create({ onError }).run(end, "throw later");
    await until(() => onError.mock.calls.length > 0);
    expect(onError.mock.calls).toMatchObject([
      [{ code: "ERR_WORKER_CRASHED", cause: { name: "SyntaxError" } }],
    ]);
    const { stderr } = await script(`${prelude}
      const timer = setTimeout(() => {}, 20_000);
      process.on("warning", () => clearTimeout(timer));
      await create().run(life.end, "throw later");`);
    expect(stderr).toMatch(/died with no task running: .*JSON/);
  });

  test("runs start on idle threads while their caller has not yet yielded", async () => {
    const files = range(3).map(freshPath);
    const pool = create({ threads: 2, minThreads: 2 });
    await pool.ready([block, touch]);
    const runs = [pool.run(block, files[0]), pool.run(touch, files[1])];
    const hasStarted = () => existsSync(files[0]) && existsSync(files[1]);
    for (let left = 2000; left > 0 && !hasStarted(); left--) Atomics.wait(cells(1), 0, 0, 5);
    expect(hasStarted()).toBe(true);
    rmSync(files[0]);
    await Promise.all(runs);
  });

  test("a pool keeps nothing of the request that made it and ran its first tasks", async () => {
    const { stdout } = await script(
      `${prelude}
      import { arenaPool, cappedPool } from "allokit";
      import { AsyncLocalStorage } from "node:async_hooks";
      import { setTimeout as sleep } from "node:timers/promises";
      const storage = new AsyncLocalStorage();
      let pool;
      const request = await new Promise((resolve) => storage.run({}, async () => {
        pool = arenaPool(cappedPool(create({ ${least}: 1 }), { timeoutMs: 60_000, maxMemoryBytes: "64 MiB" }));
        await pool.run(tasks.nap, 20);
        resolve(new WeakRef(storage.getStore()));
      })).then((reference) => { globalThis.kept = reference; });
      for (let left = 50; left > 0 && (await sleep(10), gc(), kept.deref()); left--);
      console.log(kept.deref(), await pool.run(tasks.echo, 1));`,
      ["--expose-gc"],
    );
    expect(stdout).toBe("undefined 1\n");
  });

  test.each([
    [{ threads: 1, minThreads: 2 }, /must be at most/],
    [{ recycleAfter: 0 }, /recycleAfter must be/],
    [{ env: "A=1" }, /env must be/],
    [{ execArgv: "--flag" }, /execArgv must be/],
    [{ onError: 1 }, /onError must be/],
    [{ data: () => {} }, /could not be cloned/],
  ])("%j is refused", (options, message) => {
    expect(() => create(options)).toThrow(message);
  });
});

test("a caller can wait for one run after another without ever yielding", async () => {
  const pool = poolOf({ threads: 1 });
  const starts = cells(20);
  await pool.ready([act]);
  const runs = range(20).map((index) => {
    const run = pool.run(act, { starts, index });
    Atomics.wait(cells(1), 0, 0, 0.1);
    for (let left = 1000; left > 0 && Atomics.load(starts, index) === 0; left--)
      Atomics.wait(starts, index, 0, 1);
    return run;
  });
  expect([[...starts], await Promise.all(runs)]).toEqual([range(20).map(() => 1), range(20)]);
});

test("pools nest four deep, and a fifth is told to keep its recursion in the caller", async () => {
  const pool = poolOf();
  expect(await pool.run(nest, 3)).toBe("bottom");
  expect((await rejectionOf(pool.run(nest, 4))).message).toMatch(
    /^Pools are nested.*recursion in the caller[^.]*$/,
  );
});

test("views of many shared buffers arrive as themselves, and an idle thread lets go of them", async () => {
  const pool = poolOf({ threads: 1 });
  const buffers = range(200).map(() => cells(8));
  await Promise.all(
    range(1600).map((n) => pool.run(act, { starts: buffers[n % 200].subarray(n / 200), index: 0 })),
  );
  expect(buffers.flatMap((each) => [...each])).toEqual(range(1600).map(() => 1));
  const { stdout } = await script(
    `import { workerPool } from "allokit";
    import { isKept, remember } from "./test/fixtures/life.js";
    import { setTimeout as sleep } from "node:timers/promises";
    const pool = workerPool({ threads: 1 });
    await pool.run(remember, new Uint8Array(new SharedArrayBuffer(8)));
    let left = 100;
    while ((await pool.run(isKept)) && --left > 0) await sleep(50);
    console.log(left > 0);`,
    ["--expose-gc"],
  );
  expect(stdout).toBe("true\n");
});
