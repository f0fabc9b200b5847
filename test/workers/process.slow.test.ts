import { createSecretKey } from "node:crypto";
import { once } from "node:events";
import { rmSync } from "node:fs";
import { join } from "node:path";
import { MessageChannel } from "node:worker_threads";
import { defineTask, processPool, WorkerCrashedError } from "allokit";
import { expect, onTestFinished, test } from "vitest";
import { block, end, give, launch, pid, read, spin, touch } from "../fixtures/life.js";
import { echo, nap } from "../fixtures/tasks.js";
import { folderWith, range, rejectionOf, scratchRoot, script } from "../helpers.ts";
import { cells, freshPath, processesOf, until } from "./pools.ts";
import { IMPORTS, isRunning, program } from "./processes.ts";

const POOL = "const pool = processPool({ processes: 2 });";
const PRELUDE = IMPORTS + POOL;

test.each([
  ["SIGSEGV", /ended by SIGSEGV/],
  ["SIGKILL", /ended by SIGKILL/],
  ["exit", /exited with code 3/],
  ["uncaught", /JSON/],
])("a process that ends by %s fails that run alone", async (how, message) => {
  const pool = processesOf({ threads: 1 });
  const others = () => Promise.all(range(50).map((index) => pool.run(echo, index)));
  const [before, error, after] = await Promise.all([others(), rejectionOf(pool.run(end, how)), others()]);
  expect(error).toBeInstanceOf(WorkerCrashedError);
  expect(error.message).toMatch(message);
  expect(error.cause?.name).toBe(how === "uncaught" ? "SyntaxError" : undefined);
  expect([before, after, pool.stats()]).toMatchObject([
    range(50),
    range(50),
    { completed: 101, restarts: 1 },
  ]);
});

test("a fatal engine error fails that run alone", async () => {
  const { stdout } = await script(`${PRELUDE}
    const small = processPool({ execArgv: ["--max-old-space-size=32"] });
    console.log(await small.run(life.end, "heap").catch((error) => error.code), await small.run(tasks.echo, 1));`);
  expect(stdout).toMatch(/ERR_WORKER_CRASHED 1\n$/);
});

test("a task in one long native call is killed after the grace, and the run behind it is not", async () => {
  const pool = processesOf({ threads: 1, graceMs: 10 });
  await pool.ready([end, echo]);
  const runs = [rejectionOf(pool.run(end, "native call", { timeoutMs: 20 })), pool.run(echo, 1)];
  expect(await Promise.all(runs)).toMatchObject([{ code: "ERR_TASK_TIMEOUT" }, 1]);
});

test("a task that heeds an abort keeps its process", async () => {
  const pool = processesOf({ threads: 1, graceMs: 20_000 });
  const first = await pool.run(pid);
  await pool.run(nap, 0);
  expect((await rejectionOf(pool.run(nap, 20_000, { signal: AbortSignal.timeout(50) }))).name).toBe(
    "TimeoutError",
  );
  expect(await pool.run(pid)).toBe(first);
});

test("a run that is aborted behind a busy task rejects meanwhile, and never starts", async () => {
  const [gate, mark] = [freshPath(), freshPath()];
  const pool = processesOf({ threads: 1 });
  await pool.ready([block, touch]);
  const controller = new AbortController();
  const runs = [
    pool.run(block, gate),
    pool.run(touch, mark, { signal: controller.signal }),
    pool.run(echo, 1),
  ];
  await until(() => read(gate));
  controller.abort("no");
  expect(await rejectionOf(runs[1])).toBe("no");
  rmSync(gate);
  expect([await runs[2], read(mark), pool.stats().restarts]).toEqual([1, "", 0]);
});

test("no run and no result waits behind a slow task while another process is idle", async () => {
  const gate = freshPath();
  const pool = processesOf({ threads: 2 });
  const others = () => range(600).map((index) => pool.run(echo, index));
  const [before, slow, after] = [others(), pool.run(block, gate), others()];
  expect(await Promise.all([...before, ...after])).toEqual([...range(600), ...range(600)]);
  await until(() => read(gate));
  rmSync(gate);
  await slow;
});

test("a task that finishes in time does so even while the caller is busy", async () => {
  const pool = processesOf({ threads: 1, graceMs: 0 });
  await pool.run(nap, 0);
  const run = pool.run(nap, 100, { timeoutMs: 1000 });
  await new Promise((resolve) => setTimeout(() => setImmediate(resolve), 30));
  Atomics.wait(cells(1), 0, 0, 1200);
  expect(await run).toBe(100);
});

test("shared memory, ports and Node's other handles are refused by name, in either direction", async () => {
  const pool = processesOf({ threads: 1 });
  const { port1 } = new MessageChannel();
  onTestFinished(() => port1.close());
  const refusals = [
    [pool.run(echo, { deep: [cells(1)] }), /Shared memory/],
    [pool.run(echo, new SharedArrayBuffer(1)), /Shared memory/],
    [
      pool.run(
        echo,
        range(100).map(() => ({ cell: cells(1) })),
      ),
      /Shared memory/,
    ],
    [pool.run(echo, { port1 }, { transfer: [port1] }), /MessagePort/],
    [pool.run(echo, new Blob(["a"])), /Blob/],
    [pool.run(echo, [new ReadableStream()]), /ReadableStream/],
    [pool.run(echo, createSecretKey(Buffer.alloc(16))), /KeyObject/],
    [pool.run(give, "shared memory"), /Shared memory/],
    [pool.run(give, "a port"), /MessagePort/],
  ].map(async ([run, what]) => {
    const { name, message } = await rejectionOf(run);
    expect([name, message]).toEqual(["DataCloneError", expect.stringMatching(what)]);
    expect(message).toMatch(/cannot cross to another process/);
  });
  await Promise.all(refusals);
  expect(pool.stats().restarts).toBe(0);
  expect(() => processPool({ data: cells(1) })).toThrow(/Shared memory/);
});

test("a TypeScript task loads", async () => {
  const source = `import { defineTask } from "allokit"; enum By { Two = 2 }
    export const work = defineTask(import.meta.url, "work", (n: number) => n * By.Two);`;
  const file = join(folderWith({ "typed.ts": source }, scratchRoot), "typed.ts");
  expect(
    await processesOf().run(
      defineTask(file, "work", () => {}),
      21,
    ),
  ).toBe(42);
});

test("a child has the parent's flags, but not those that choose a program, and no stray global", async () => {
  const { stdout } = await script(
    `${PRELUDE} const { execArgv, globals, env } = await pool.run(life.launch);
    console.log(execArgv, globals, Object.keys(env).filter((name) => !(name in process.env)));`,
    ["--no-deprecation", "--conditions", "mine", "--inspect-port", "0"],
  );
  expect(stdout).toBe("[ '--no-deprecation', '--conditions', 'mine' ] [] []\n");
  expect((await processesOf().run(launch)).globals).toEqual([]);
});

test("what a task logs appears, even if it throws and the script then exits at once", async () => {
  const { stdout, stderr } = await script(
    `${PRELUDE} await pool.run(tasks.logThenThrow).catch(() => process.exit());`,
  );
  expect([stdout.split("\n").length, stderr]).toEqual([51, "last words\n"]);
});

test("a script that never disposes its pool exits when its work is done, and takes its children along", async () => {
  const { code, stdout, stderr } = await script(
    `${PRELUDE} pool.run(tasks.nap, 200).then(() => pool.run(life.pid)).then((id) => process.stdout.write(String(id)));`,
  );
  expect([code, stdout, stderr]).toEqual([0, expect.stringMatching(/^\d+$/), ""]);
  await until(() => !isRunning(stdout));
});

test("after the parent's SIGKILL, a child that spins is gone, and so is what it started", async () => {
  const file = freshPath();
  const parent = program(`${POOL} await pool.run(life.${spin.name}, ${JSON.stringify(file)});`);
  const ids = (await until(() => read(file))).split(" ");
  expect(ids.map(isRunning)).toEqual([true, true]);
  parent.kill("SIGKILL");
  await expect.poll(() => ids.map(isRunning), { timeout: 10_000 }).toEqual([false, false]);
});

test("Ctrl-C reaches the parent alone, which can finish its work", async () => {
  const file = freshPath();
  const parent = program(`${POOL}
    process.on("SIGINT", () => process.getBuiltinModule("fs").rmSync(${JSON.stringify(file)}));
    await pool.run(life.block, ${JSON.stringify(file)});`);
  await until(() => read(file));
  process.kill(-parent.pid, "SIGINT");
  expect(await once(parent, "exit")).toEqual([0, null]);
});

test("a pool grows back after a child has died before its first task", async () => {
  const folder = folderWith({
    "once.cjs": 'try { require("fs").mkdirSync(__dirname + "/died"); process.exit(1); } catch {}',
  });
  const pool = processesOf({
    threads: 2,
    idleMs: Infinity,
    onError() {},
    execArgv: ["-r", join(folder, "once.cjs")],
  });
  await until(async () => new Set(await Promise.all(range(4).map(() => pool.run(pid)))).size === 2);
  expect(pool.stats().threads).toBe(2);
});

test("children that cannot start fail the waiting runs, and are not tried in a loop", async () => {
  const { stdout } = await script(`${PRELUDE}
    const broken = processPool({ execArgv: ["--no-such-flag"] });
    const runs = Array.from({ length: 500 }, () => broken.run(tasks.echo, 1).catch((error) => error.message));
    console.log(...new Set(await Promise.all(runs)), broken.stats().threads);`);
  expect(stdout).toBe("A process died as it started: it exited with code 9 0\n");
});
