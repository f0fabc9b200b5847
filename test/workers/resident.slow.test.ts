import sharp from "sharp";
import { expect, test } from "vitest";
import { grow, litter } from "../fixtures/hogs.js";
import { rotate } from "../fixtures/resident-sharp.js";
import { echo } from "../fixtures/tasks.js";
import { rejectionOf } from "../helpers.ts";
import { MIB, poolWithRoom } from "./memory.ts";
import { processesOf } from "./pools.ts";

test("an addon's cache takes a child past every other limit, and not past the ceiling", {
  timeout: 90_000,
}, async () => {
  const picture = { width: 2000, height: 1500, channels: 3, background: "red" };
  const file = await sharp({ create: picture }).jpeg().toBuffer();
  const { pool, ceiling } = await poolWithRoom(150);
  const free = processesOf({ threads: 1 });
  let runs = 0;
  while ((await free.run(rotate, file, { maxMemoryBytes: "96 MiB" })).rss <= ceiling)
    expect(++runs).toBeLessThan(60);
  for (; runs >= 0; runs--) {
    const { rss, width } = await pool.run(rotate, file);
    expect([width, rss < ceiling]).toEqual([1500, true]);
  }
  expect(pool.stats().restarts).toBe(0);
});

test("with 150 MiB of room, garbage stops no task", { timeout: 90_000 }, async () => {
  const { pool } = await poolWithRoom(150);
  const kinds = [
    "buffers",
    "strings",
    "arrays",
    "objects",
    "WebAssembly memories",
    "shared buffers",
    "date formats",
    "hashes",
  ];
  for (const kind of kinds) await pool.run(litter, { kind, mib: 300 });
  expect(pool.stats()).toMatchObject({ completed: kinds.length, restarts: 0 });
});

test.each(["small objects", "shared memory", "one JSON.parse"])(
  "%s is stopped at the ceiling",
  async (way) => {
    const { pool, ceiling } = await poolWithRoom(64);
    expect(await rejectionOf(pool.run(grow, way))).toMatchObject({
      code: "ERR_OUT_OF_MEMORY",
      limit: ceiling,
    });
  },
);

test("an input that is larger than the ceiling fails its own run", async () => {
  const { pool, ceiling } = await poolWithRoom(32, { onError() {} });
  const runs = [
    pool.run(echo, 1),
    rejectionOf(pool.run(echo, Buffer.alloc(ceiling + MIB))),
    pool.run(echo, 2),
  ];
  expect(await Promise.all(runs)).toMatchObject([1, { code: "ERR_OUT_OF_MEMORY", limit: ceiling }, 2]);
});
