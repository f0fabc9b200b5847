import { readFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { defineTask, OutOfMemoryError, processPool, workerPool } from "allokit";
import { expect, test } from "vitest";
import { grow } from "../fixtures/hogs.js";
import { useHeavy } from "../fixtures/life.js";
import { dropShared, leak, leakAndClose, leakLater, retitle, status } from "../fixtures/resident.js";
import { echo } from "../fixtures/tasks.js";
import { deferred, folderWith, range, rejectionOf } from "../helpers.ts";
import { MIB, poolWithRoom } from "./memory.ts";
import { freshPath, processesOf } from "./pools.ts";

const pidsOf = (statuses) => [...new Set(statuses.map(({ pid }) => pid))];

test("a child that has used half of its room closes what it opened and is replaced, and no run fails", async () => {
  const file = freshPath();
  const { pool } = await poolWithRoom(120, { data: file });
  // All are sent ahead to the first child. Each child is at 40 MiB after one, and at 80 after two.
  const statuses = await Promise.all(range(5).map(() => pool.run(leakAndClose, 40)));
  const pids = pidsOf(statuses);
  expect(statuses.map(({ pid }) => pids.indexOf(pid))).toEqual([0, 0, 1, 1, 2]);
  expect(readFileSync(file, "utf8")).toBe(`${pids[0]}\n${pids[1]}\n`);
  expect(pool.stats()).toMatchObject({ completed: 5, restarts: 0 });
});

test("a child is not replaced for garbage, nor for what it has loaded", async () => {
  const { pool } = await poolWithRoom(190);
  const first = await pool.run(status);
  await pool.run(useHeavy);
  expect(pidsOf([first, await pool.run(dropShared, 60), await pool.run(status)])).toHaveLength(1);
});

test.each(["buffers", "one buffer"])("a task that takes %s is stopped at the ceiling, alone", async (way) => {
  const { pool, ceiling } = await poolWithRoom(64);
  const [before, error, after] = await Promise.all([
    pool.run(echo, 1),
    rejectionOf(pool.run(grow, way, { maxMemoryBytes: "2 GiB" })),
    pool.run(echo, 2),
  ]);
  expect(error).toBeInstanceOf(OutOfMemoryError);
  expect(error).toMatchObject({ code: "ERR_OUT_OF_MEMORY", budget: "grow", limit: ceiling });
  expect(error.used).toBeGreaterThan(ceiling);
  expect(error.message).toMatch(
    /^Task "grow" was stopped .* MiB of resident memory, and maxResidentBytes is .* MiB$/,
  );
  expect([before, after, pool.stats().restarts]).toEqual([1, 2, 1]);
});

test("a child that passes the ceiling with no task running is stopped, and the pool says so", async () => {
  const { promise, resolve } = deferred();
  const { pool } = await poolWithRoom(64, { onError: resolve });
  await pool.run(leakLater);
  expect((await promise).message).toMatch(/died with no task running: it had .* maxResidentBytes is/);
  expect(await pool.run(echo, 1)).toBe(1);
});

test("a ceiling that a bare child does not fit under fails every run with both figures", async () => {
  const pool = processesOf({ threads: 1, maxResidentBytes: "10 MiB" });
  const errors = await Promise.all(range(100).map(() => rejectionOf(pool.run(leak, 0))));
  for (const { message } of errors)
    expect(message).toMatch(/it had [\d.]+ MiB of resident memory, and maxResidentBytes is 10 MiB$/);
  expect(pool.stats()).toMatchObject({ threads: 0, restarts: 0 });
});

test("so does one that a task's module does not fit under", async () => {
  const source = "globalThis.table = Buffer.alloc(100 * 2 ** 20, 1);";
  const folder = folderWith({ "heavy.mjs": source });
  const { pool } = await poolWithRoom(64);
  const heavy = defineTask(pathToFileURL(join(folder, "heavy.mjs")).href, "heavy", () => {});
  const errors = await Promise.all(range(100).map(() => rejectionOf(pool.run(heavy))));
  for (const { code, message } of errors)
    expect([code, message]).toEqual([
      "ERR_TASK_LOAD",
      expect.stringMatching(/it had .* maxResidentBytes is/),
    ]);
  expect(pool.stats().restarts).toBeLessThanOrEqual(3);
});

test("a parenthesis in the process's title does not change its resident memory", async () => {
  const { pool, ceiling } = await poolWithRoom(64);
  for (const title of ["a) b", "a) b c", "a (b) c d e"])
    expect(await pool.run(retitle, { title, mib: 0 }, { maxMemoryBytes: "8 MiB" })).toBe(0);
  const { used } = await rejectionOf(pool.run(retitle, { title: "a) b c", mib: 100 }));
  expect(used).toBeGreaterThan(ceiling);
  expect(used).toBeLessThan(ceiling + 100 * MIB);
});

test("the ceiling must be a size above 0, on a process pool", () => {
  expect(() => processPool({ maxResidentBytes: "200M" })).toThrow(/processPool: maxResidentBytes is "200M"/);
  expect(() => processPool({ maxResidentBytes: 0 })).toThrow(/maxResidentBytes must be more than 0/);
  expect(() => workerPool({ maxResidentBytes: 200 * MIB })).toThrow(/no option "maxResidentBytes"/);
});
