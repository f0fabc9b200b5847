import { once } from "node:events";
import { chmodSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { killLeftovers, killTree, leadsGroup } from "../../src/workers/process/kill.ts";
import { leaveThings, surroundings } from "../fixtures/endings.js";
import { block, end, pid, read } from "../fixtures/life.js";
import { folderWith, node, range, rejectionOf } from "../helpers.ts";
import { BOTH_POOLS, freshPath, processesOf, until } from "./pools.ts";
import { IMPORTS, isRunning, program } from "./processes.ts";

const STOP_SIGNALS = ["SIGTERM", "SIGINT", "SIGHUP"];

test.each([
  ["disposal", {}],
  ["idleness", { idleMs: 1 }],
  ["recycling", { recycleAfter: 1 }],
])("on %s a child exits by itself, and what its task left behind ends too", async (why, options) => {
  const file = freshPath();
  const pool = processesOf(options);
  const ids = await pool.run(leaveThings, file);
  await (why === "disposal" ? pool.dispose() : until(() => pool.stats().threads === 0));
  expect([read(file), pool.stats().restarts]).toEqual(["exit 0\n", 0]);
  await until(() => !ids.some(isRunning));
});

test("a child has written its profile and its coverage when a program ends without disposing its pool", async () => {
  const folder = folderWith();
  const source = `${IMPORTS} console.log(await processPool({ minProcesses: 1, processes: 1 }).run(life.pid));`;
  const { stdout, stderr } = await node(
    ["--cpu-prof", `--cpu-prof-dir=${folder}`, "--input-type=module", "-e", source],
    { env: { NODE_V8_COVERAGE: folder } },
  );
  const files = readdirSync(folder).filter((name) => name.split(/[.-]/).includes(stdout.trim()));
  expect([stderr, files.sort()]).toEqual([
    "",
    [expect.stringMatching(/^CPU/), expect.stringMatching(/^coverage/)],
  ]);
});

test("a stop signal to parent and child together lets the running task finish", async () => {
  const file = freshPath();
  const parent = program(`
    const pool = processPool();
    let signals = 0;
    for (const signal of ${JSON.stringify(STOP_SIGNALS)})
      process.on(signal, () => ++signals === 3 && pool.dispose(process.getBuiltinModule("fs").rmSync(${JSON.stringify(file)})));
    await pool.run(life.${block.name}, ${JSON.stringify(file)});`);
  const child = Number(await until(() => read(file)));
  for (const signal of STOP_SIGNALS) for (const id of [child, parent.pid]) process.kill(id, signal);
  expect(await once(parent, "exit")).toEqual([0, null]);
});

test("a stop signal to all children as they start fails nothing", async () => {
  const folder = folderWith({
    gate: "",
    "wait.cjs": `const fs = require("fs");
      fs.appendFileSync(__dirname + "/ids", process.pid + " ");
      const cell = new Int32Array(new SharedArrayBuffer(4));
      for (let left = 4000; left > 0 && fs.existsSync(__dirname + "/gate"); left--) Atomics.wait(cell, 0, 0, 5);`,
  });
  const ids = () => read(join(folder, "ids")).split(" ").slice(0, -1).map(Number);
  const onError = vi.fn();
  const pool = processesOf({
    threads: 2,
    minThreads: 2,
    onError,
    execArgv: ["-r", join(folder, "wait.cjs")],
  });
  const work = Promise.all([pool.ready([pid]), ...range(10).map(() => pool.run(pid))]);
  await until(() => ids().length === 2);
  for (const [index, id] of ids().entries()) process.kill(id, STOP_SIGNALS[index]);
  await until(() => ids().length === 4);
  rmSync(join(folder, "gate"));
  const [, ...results] = await work;
  expect(ids().slice(2)).toEqual(expect.arrayContaining(results));
  expect(onError).not.toHaveBeenCalled();
});

test("a task that sends a stop signal to its own process still ends it", async () => {
  expect((await rejectionOf(processesOf().run(end, "SIGTERM"))).message).toMatch(/ended by SIGTERM/);
});

test.each(BOTH_POOLS)("on %s a task sees what a plain worker or child would", async (_name, create) => {
  expect(await create().run(surroundings)).toEqual({
    isMainScript: false,
    arguments: [],
    workerData: null,
    send: "undefined",
    cwd: process.cwd(),
  });
});

test("on Windows a child keeps its console, and taskkill ends it with its own children", () => {
  const folder = folderWith({ "System32/taskkill.exe": '#!/bin/sh\necho "$@" >> "$SystemRoot/calls"' });
  chmodSync(join(folder, "System32/taskkill.exe"), 0o755);
  vi.stubEnv("SystemRoot", folder);
  const kill = vi.spyOn(process, "kill").mockReturnValue(true);
  onTestFinished(() => void [vi.unstubAllEnvs(), kill.mockRestore()]);
  for (const platform of ["win32", "darwin"]) {
    killTree(12, platform);
    killLeftovers(34, platform);
  }
  expect(["win32", "darwin", "linux"].map((platform) => leadsGroup(platform))).toEqual([false, true, true]);
  expect(read(join(folder, "calls"))).toBe("/pid 12 /T /F\n");
  expect(kill.mock.calls.map(([id]) => id)).toEqual([12, -12, -34]);
});
