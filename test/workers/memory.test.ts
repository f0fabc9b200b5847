import { execFileSync } from "node:child_process";
import { gzipSync } from "node:zlib";
import { cappedPool, inlinePool, OutOfMemoryError, parallelMap } from "allokit";
import { describe, expect, test } from "vitest";
import { cache, churn, grow, growInOwnPool, holdFor, idleLoop, unzip } from "../fixtures/hogs.js";
import { identity, useHeavy } from "../fixtures/life.js";
import { echo, nap } from "../fixtures/tasks.js";
import { exec, range, rejectionOf, script } from "../helpers.ts";
import { BOTH_POOLS, cells, processesOf } from "./pools.ts";

const MIB = 2 ** 20;
const LIMIT = { maxMemoryBytes: "64 MiB" };

/** Expects `run` to be stopped, between runs that are not. */
async function expectStopped(pool, budget, run) {
  const [before, error, ...after] = await Promise.all([
    pool.run(nap, 1),
    rejectionOf(run()),
    pool.run(echo, 2, LIMIT),
    pool.run(nap, 3),
  ]);
  expect(error).toBeInstanceOf(OutOfMemoryError);
  expect(error).toMatchObject({ code: "ERR_OUT_OF_MEMORY", budget, limit: 64 * MIB });
  expect(error.used).toBeGreaterThan(64 * MIB);
  expect([before, ...after, pool.stats().restarts]).toEqual([1, 2, 3, 1]);
}

describe.each(BOTH_POOLS)("%s", (name, create) => {
  test.each([
    "buffers",
    "strings",
    "small objects",
    "arrays",
    "scratch memory",
    "WebAssembly memory",
    "a WebAssembly module",
    "a new WebAssembly module",
    "a WebAssembly module that hides its memory",
    "ArrayBuffer.resize",
    "an async loop",
    "a loop that catches everything",
  ])("growth by %s is stopped, and harms no other run", async (way) => {
    const pool = create({ threads: 1 });
    await expectStopped(pool, "grow", () => pool.run(grow, way, LIMIT));
  });

  test("a zlib bomb is stopped, and a good file is not", async () => {
    const pool = create({ threads: 2 });
    const good = gzipSync(Buffer.alloc(8 * MIB));
    await expectStopped(pool, "unzip", () =>
      pool.run(unzip, Buffer.concat(range(128).map(() => good)), LIMIT),
    );
    expect(await pool.run(unzip, good, LIMIT)).toBe(8 * MIB);
  });

  test("a task that holds 24 MiB is never stopped, however much garbage it makes", {
    timeout: 120_000,
  }, async () => {
    const pool = create({ threads: 1 });
    for (const garbageMib of [2048, ...range(12).map(() => 100)])
      await pool.run(churn, { heldMib: 24, garbageMib }, LIMIT);
    expect(pool.stats()).toMatchObject({ completed: 13, restarts: 0 });
  });

  test.each([
    ["garbage", (pool) => pool.run(holdFor, { mib: 200, ms: 0 })],
    [
      "large inputs",
      (pool) =>
        parallelMap(
          pool,
          holdFor,
          range(2).map(() => ({ mib: 0, ms: 0, ballast: Buffer.alloc(100 * MIB) })),
          LIMIT,
        ),
    ],
    [
      "a cache that was dropped",
      async (pool) => {
        await pool.run(cache, 200);
        await pool.run(echo, 0, LIMIT);
        await pool.run(cache, 0);
      },
    ],
  ])("earlier tasks' %s gives no extra room", async (_what, earlier) => {
    const pool = create({ threads: 1 });
    await pool.ready([holdFor]);
    await earlier(pool);
    expect((await rejectionOf(pool.run(holdFor, { mib: 110, ms: 1000 }, LIMIT))).code).toBe(
      "ERR_OUT_OF_MEMORY",
    );
  });

  test("the input, what the thread held before and what the task uses are free", async () => {
    const pool = create({ threads: 1 });
    await pool.run(cache, 100);
    const ballast = Buffer.alloc(100 * MIB, 1);
    expect(await pool.run(holdFor, { mib: 24, ms: 50, ballast }, LIMIT)).toBe(24 + ballast.length);
    expect((await pool.run(echo, ballast, LIMIT)).length).toBe(ballast.length);
    expect(await pool.run(useHeavy, 0, LIMIT)).toBe(100 * MIB);
  });

  test("a task that ends before anyone looks is judged by what it leaves", async () => {
    const pool = create({ threads: 1 });
    const first = await pool.run(identity);
    expect((await rejectionOf(pool.run(cache, 8, { maxMemoryBytes: "4 MiB" }))).code).toBe(
      "ERR_OUT_OF_MEMORY",
    );
    expect(await pool.run(identity)).not.toBe(first);
  });

  test("a cap's limit can be tightened and not loosened, and parallelMap passes its own on", async () => {
    const pool = create({ threads: 1 });
    const capped = cappedPool(pool, { maxMemoryBytes: "32 MiB" });
    const runs = [
      capped.run(grow, "buffers", { maxMemoryBytes: "1 GiB" }),
      capped.run(grow, "buffers", { maxMemoryBytes: "16 MiB" }),
      parallelMap(pool, grow, ["buffers"], { maxMemoryBytes: "8 MiB" }),
    ];
    expect((await Promise.all(runs.map(rejectionOf))).map(({ limit }) => limit / MIB)).toEqual([32, 16, 8]);
  });

  test("a timeout ends a task even as it is being measured", async () => {
    const pool = create({ threads: 2, graceMs: 0 });
    const runs = range(name === "workerPool" ? 40 : 4).map((index) =>
      rejectionOf(pool.run(idleLoop, 0, { ...LIMIT, timeoutMs: 2 + (index % 5) })),
    );
    expect(new Set((await Promise.all(runs)).map(({ code }) => code))).toEqual(new Set(["ERR_TASK_TIMEOUT"]));
  });

  test("a pool within a task enforces its limits too", async () => {
    expect(await rejectionOf(create().run(growInOwnPool, "buffers"))).toMatchObject({ budget: "grow" });
  });

  test("nothing is printed, and the program ends by itself", async () => {
    const { code, stdout, stderr } = await script(`
      import { ${name} } from "allokit";
      import { grow, holdFor } from "./test/fixtures/hogs.js";
      const pool = ${name}();
      console.log(await pool.run(grow, "buffers", { maxMemoryBytes: "16 MiB" }).catch((error) => error.message));
      await pool.run(holdFor, { mib: 4, ms: 30 }, { maxMemoryBytes: "16 MiB" });`);
    expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
    expect(stdout).toMatch(/^Task "grow" was stopped: it held .* MiB, and its maxMemoryBytes is 16 MiB\n$/);
  });
});

test.each(["one buffer", "one array", "one JSON.parse", "shared memory"])(
  "a process that takes %s is stopped",
  async (way) => {
    const pool = processesOf({ threads: 1 });
    await expectStopped(pool, "grow", () => pool.run(grow, way, LIMIT));
  },
);

test.each(["buffers", "one buffer", "one array", "one JSON.parse", "shared memory"])(
  "a process that takes %s is stopped while the caller is busy",
  async (way) => {
    const pool = processesOf({ threads: 1 });
    await pool.ready([grow, identity]);
    const pid = Number.parseInt(await pool.run(identity), 10);
    const run = rejectionOf(pool.run(grow, way, LIMIT));
    const isDead = () =>
      execFileSync("ps", ["-o", "stat=", "-p", String(pid)], { encoding: "utf8" }).includes("Z");
    for (let left = 1000; left > 0 && !isDead(); left--) Atomics.wait(cells(1), 0, 0, 10);
    expect([isDead(), (await run).code]).toEqual([true, "ERR_OUT_OF_MEMORY"]);
  },
);

test("a child that ends itself while it is watched prints nothing of a debugger", async () => {
  const { stdout, stderr } = await script(`
    import { processPool } from "allokit";
    import { growThenEnd } from "./test/fixtures/hogs.js";
    const pool = processPool({ processes: 2 });
    const ends = ["exit", "kill", "exit", "kill", "exit", "kill"].map((how) =>
      pool.run(growThenEnd, how, { maxMemoryBytes: "16 MiB" }).catch((error) => error.code));
    console.log(...new Set(await Promise.all(ends)));`);
  expect([stdout, stderr]).toEqual(["ERR_WORKER_CRASHED\n", ""]);
});

test("where the inspector is barred, a run with a limit rejects and says why", async () => {
  const flag = process.allowedNodeEnvironmentFlags.has("--permission")
    ? "--permission"
    : "--experimental-permission";
  const { stdout } = await script(
    `import { workerPool } from "allokit";
    import { echo } from "./test/fixtures/tasks.js";
    console.log(await workerPool().run(echo, 1, { maxMemoryBytes: "16 MiB" }).catch((error) => error.message));`,
    [flag, "--allow-fs-read=*", "--allow-worker"],
  );
  expect(stdout).toMatch(/maxMemoryBytes cannot be enforced.*permission model/);
});

test("threads that end while a watch begins do not crash the program", async () => {
  const { code, stdout } = await script(`
    import { workerPool } from "allokit";
    import { holdFor } from "./test/fixtures/hogs.js";
    const pool = workerPool({ threads: 4, recycleAfter: 1 });
    const run = () => pool.run(holdFor, { mib: 1, ms: 20 }, { maxMemoryBytes: "8 MiB" });
    console.log((await Promise.all(Array.from({ length: 24 }, run))).length);`);
  expect([code, stdout]).toEqual([0, "24\n"]);
});

test("a program that is out of descriptors lives, and its limits hold", async () => {
  const source = `import { workerPool } from "allokit";
    import { openSync } from "node:fs";
    import { holdFor } from "./test/fixtures/hogs.js";
    const pool = workerPool({ threads: 1 });
    const run = (mib) => pool.run(holdFor, { mib, ms: 50 }, { maxMemoryBytes: "16 MiB" }).catch((error) => error.code);
    await run(1);
    try { for (;;) openSync("package.json"); } catch {}
    console.log(await run(1), await run(100));`;
  const shell = 'ulimit -n 200; exec "$0" --input-type=module -e "$1"';
  expect((await exec("sh", ["-c", shell, process.execPath, source])).stdout).toBe("1 ERR_OUT_OF_MEMORY\n");
});

test("an inline pool accepts the option, and does not enforce it", async () => {
  expect(await inlinePool().run(holdFor, { mib: 4, ms: 0 }, { maxMemoryBytes: "1 MiB" })).toBe(4);
});
