import { gzipSync } from "node:zlib";
import { inlinePool } from "allokit";
import { describe, expect, test } from "vitest";
import { cache, grow, growInOwnPool, holdFor, unzip } from "../fixtures/hogs.js";
import { identity } from "../fixtures/life.js";
import { exec, range, rejectionOf, script } from "../helpers.ts";
import { expectStopped, LIMIT, MIB, testAccounting } from "./memory.ts";
import { BOTH_POOLS, poolOf, processesOf } from "./pools.ts";

const PERMISSIONS = [
  process.allowedNodeEnvironmentFlags.has("--permission") ? "--permission" : "--experimental-permission",
  "--allow-fs-read=*",
  "--allow-worker",
];

describe.each(BOTH_POOLS)("%s", (name, create) => {
  test("a zlib bomb is stopped, and a good file is not", async () => {
    const pool = create({ threads: 2 });
    const good = gzipSync(Buffer.alloc(8 * MIB));
    await expectStopped(pool, "unzip", () =>
      pool.run(unzip, Buffer.concat(range(128).map(() => good)), LIMIT),
    );
    expect(await pool.run(unzip, good, LIMIT)).toBe(8 * MIB);
  });

  test("a task that ends before anyone looks is judged by what it leaves", async () => {
    const pool = create({ threads: 1 });
    const first = await pool.run(identity);
    expect((await rejectionOf(pool.run(cache, 8, { maxMemoryBytes: "4 MiB" }))).code).toBe(
      "ERR_OUT_OF_MEMORY",
    );
    expect(await pool.run(identity)).not.toBe(first);
  });

  test("a pool within a task enforces its limits too", async () => {
    expect(await rejectionOf(create().run(growInOwnPool, "buffers"))).toMatchObject({ budget: "grow" });
  });

  test("a task in Atomics.wait is stopped by its limit or its timeout, and the program lives", async () => {
    const { code, stdout, stderr } = await script(`
      import { ${name} } from "allokit";
      import { holdAndBlock } from "./test/fixtures/hogs.js";
      const pool = ${name}({ graceMs: 0 });
      const run = (mib, options) =>
        pool.run(holdAndBlock, mib, { maxMemoryBytes: "16 MiB", ...options }).catch((error) => error.code);
      console.log(await run(20), await run(20));
      // A report makes the interrupts collect garbage, so that a timeout is likely to fall within one.
      const timed = Array.from({ length: ${name === "workerPool" ? 12 : 1} }, (_, index) =>
        run(8, { timeoutMs: 4 + 2 * index, onReport() {} }));
      console.log(...new Set(await Promise.all(timed)));`);
    expect({ code, stdout, stderr }).toEqual({
      code: 0,
      stdout: "ERR_OUT_OF_MEMORY ERR_OUT_OF_MEMORY\nERR_TASK_TIMEOUT\n",
      stderr: "",
    });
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

describe("on a thread", () => testAccounting(poolOf));

test.each(["one buffer", "shared memory"])("a process that takes %s is stopped", async (way) => {
  const pool = processesOf({ threads: 1 });
  await expectStopped(pool, "grow", () => pool.run(grow, way, LIMIT));
});

test("a program can exit while a task in Atomics.wait is being measured", async () => {
  const { code, stderr } = await script(`
    import { workerPool } from "allokit";
    import { holdAndBlock, holdFor } from "./test/fixtures/hogs.js";
    const pool = workerPool({ threads: 1 });
    const options = { maxMemoryBytes: "16 MiB", onReport() {} };
    await pool.ready([holdAndBlock]);
    await pool.run(holdFor, { mib: 0, ms: 0 }, options);
    pool.run(holdAndBlock, 8, options);
    setTimeout(() => process.exit(7), 8);`);
  expect({ code, stderr }).toEqual({ code: 7, stderr: "" });
});

test("limits still apply in a program that goes on after its exit event", async () => {
  const { stdout } = await script(`
    import { workerPool } from "allokit";
    import { holdAndBlock, holdFor } from "./test/fixtures/hogs.js";
    const pool = workerPool({ threads: 1 });
    const options = { maxMemoryBytes: "16 MiB", timeoutMs: 10_000 };
    await pool.run(holdFor, { mib: 0, ms: 0 }, options);
    process.emit("exit", 0);
    console.log(await pool.run(holdAndBlock, 20, options).catch((error) => error.code));`);
  expect(stdout).toBe("ERR_OUT_OF_MEMORY\n");
});

test("where the inspector is barred, a run with a limit rejects and says why", async () => {
  const { stdout } = await script(
    `import { workerPool } from "allokit";
    import { echo } from "./test/fixtures/tasks.js";
    console.log(await workerPool().run(echo, 1, { maxMemoryBytes: "16 MiB" }).catch((error) => error.message));`,
    PERMISSIONS,
  );
  expect(stdout).toMatch(/maxMemoryBytes cannot be enforced.*permission model/);
});

test.each(["WebAssembly memory", "ArrayBuffer.resize"])(
  "with frozen built-ins, a process is stopped for %s, and a thread is too or says that it cannot be",
  async (way) => {
    const { stdout } = await script(
      `import { processPool, workerPool } from "allokit";
      import { grow } from "./test/fixtures/hogs.js";
      import { echo } from "./test/fixtures/tasks.js";
      const run = (pool) => pool.run(grow, "${way}", { maxMemoryBytes: "16 MiB" }).catch((error) => error.message);
      const frozen = workerPool({ threads: 1 });
      for (const pool of [processPool(), workerPool({ execArgv: [] }), frozen]) console.log(await run(pool));
      console.log(await frozen.run(echo, "next"));`,
      ["--frozen-intrinsics"],
    );
    const stopped = expect.stringMatching(/^Task "grow" was stopped/);
    expect(stdout.trim().split("\n")).toEqual([
      stopped,
      stopped,
      expect.stringMatching(/^Task "grow" was stopped|cannot be enforced.*built-ins are frozen/),
      "next",
    ]);
  },
);

test("where the inspector is barred, a ceiling is refused", async () => {
  const source = `import { processPool } from "allokit"; processPool({ maxResidentBytes: "1 GiB" });`;
  expect((await script(source, PERMISSIONS)).stderr).toMatch(
    /processPool: maxResidentBytes cannot be enforced/,
  );
});

test("with --allow-inspector, limits hold under the permission model", async () => {
  // Before Node 24 there is no such flag, and so no way.
  const hasFlag = process.allowedNodeEnvironmentFlags.has("--allow-inspector");
  const { stdout } = await script(
    `import { workerPool } from "allokit";
    import { grow } from "./test/fixtures/hogs.js";
    console.log(await workerPool().run(grow, "buffers", { maxMemoryBytes: "16 MiB" }).catch((error) => error.message));`,
    [...PERMISSIONS, ...(hasFlag ? ["--allow-inspector"] : [])],
  );
  expect(stdout).toMatch(
    hasFlag ? /^Task "grow" was stopped/ : /On Node 24 or later, pass --allow-inspector/,
  );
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
