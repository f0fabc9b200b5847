// A child is never judged by the inputs of runs that it is not doing.
import { existsSync, writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { holdUntil, leak, slowSize, status } from "../fixtures/resident.js";
import { echo } from "../fixtures/tasks.js";
import { range } from "../helpers.ts";
import { MIB, poolWithRoom } from "./memory.ts";
import { cells, freshPath, processesOf, until } from "./pools.ts";

const codeOf = (run) => run.catch((error) => (typeof error.code === "string" ? error.code : error.name));
const SMALL = Buffer.alloc(3);

test("a task is not charged for a backlog, however often that is sent again", async () => {
  const files = { started: freshPath(), done: freshPath() };
  const pool = processesOf({ threads: 1 });
  await pool.ready([holdUntil, echo]);
  const reports = [];
  const options = { maxMemoryBytes: "8 MiB", onReport: (report) => reports.push(report) };
  const held = codeOf(pool.run(holdUntil, { mib: 2, ...files }, options));
  await until(() => existsSync(files.started));
  const clients = range(500).map(() => new AbortController());
  const backlog = clients.map(({ signal }, index) =>
    codeOf(pool.run(echo, new Uint8Array(4000).fill(index), { signal }).then((bytes) => bytes[3999])),
  );
  for (const index of range(6)) {
    await sleep(30);
    clients[index].abort();
    await backlog[index];
  }
  writeFileSync(files.done, "");
  expect(await held).toBe(2);
  expect(reports[0].peakMemoryBytes).toBeLessThan(4 * MIB);
  expect(await Promise.all(backlog)).toEqual(
    range(500).map((index) => (index < 6 ? "AbortError" : index % 256)),
  );
});

test.each(["fresh", "used"])(
  "inputs over the ceiling fail only their own runs, on a %s child",
  async (age) => {
    const errors = [];
    const { pool, ceiling } = await poolWithRoom(32, { onError: (error) => errors.push(error) });
    const large = Buffer.alloc(ceiling);
    if (age === "used") await pool.run(slowSize, SMALL);
    const runs = [large, large, SMALL, large, SMALL].map((input) => codeOf(pool.run(slowSize, input)));
    const refused = "ERR_OUT_OF_MEMORY";
    expect([await Promise.all(runs), errors]).toEqual([[refused, refused, 3, refused, 3], []]);
  },
);

test("an input over the ceiling whose run was aborted costs no child", async () => {
  const { pool, ceiling } = await poolWithRoom(32, { graceMs: 20_000 });
  await pool.ready();
  const client = new AbortController();
  const run = codeOf(pool.run(slowSize, Buffer.alloc(2 * ceiling), { signal: client.signal }));
  client.abort();
  expect([await run, await pool.run(slowSize, SMALL)]).toEqual(["AbortError", 3]);
  expect(pool.stats().restarts).toBe(0);
});

test("a run that is aborted while its input is read costs no child", async () => {
  const pool = processesOf({ threads: 1, graceMs: 1000 });
  await pool.ready([echo]);
  const { pid } = await pool.run(status);
  const client = new AbortController();
  const run = codeOf(pool.run(echo, Buffer.alloc(64 * MIB), { signal: client.signal }));
  // The input moves only as the event loop turns, so it takes many times the grace.
  const brake = setInterval(() => Atomics.wait(cells(1), 0, 0, 100), 1);
  await sleep(300);
  client.abort();
  const code = await run;
  clearInterval(brake);
  expect([code, (await pool.run(status)).pid, pool.stats().restarts]).toEqual(["AbortError", pid, 0]);
});

test("an input that needs more room than a used child has left goes to a fresh one", async () => {
  const { pool } = await poolWithRoom(200);
  await pool.ready([slowSize]);
  const { pid } = await pool.run(leak, 80);
  expect(await pool.run(slowSize, Buffer.alloc(64 * MIB))).toBe(64 * MIB);
  expect((await pool.run(status)).pid).not.toBe(pid);
  expect(pool.stats().restarts).toBe(0);
});

test("large and small inputs arrive whole between others that are recalled", async () => {
  const pool = processesOf({ threads: 1, graceMs: 20_000 });
  const sizes = range(120).map((index) => [10, 70_000, 262_000, 263_000, 2 * MIB][(index * 7) % 5] + index);
  const clients = sizes.map(() => new AbortController());
  const runs = sizes.map(async (size, index) => {
    const input = Buffer.alloc(size, index + 1);
    const output = await codeOf(pool.run(echo, input, { signal: clients[index].signal }));
    if (index % 3 === 0) clients[index + 2].abort();
    return output === "AbortError" ? index % 3 === 2 : input.equals(output);
  });
  expect(await Promise.all(runs)).toEqual(sizes.map(() => true));
  expect(pool.stats().restarts).toBe(0);
});
