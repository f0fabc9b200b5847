import { cappedPool, OutOfMemoryError, parallelMap } from "allokit";
import { expect, test } from "vitest";
import { cache, grow, holdFor } from "../fixtures/hogs.js";
import { useHeavy } from "../fixtures/life.js";
import { status } from "../fixtures/resident.js";
import { echo, nap } from "../fixtures/tasks.js";
import { range, rejectionOf } from "../helpers.ts";
import { processesOf } from "./pools.ts";

export const MIB = 2 ** 20;
export const LIMIT = { maxMemoryBytes: "64 MiB" };

/** One test for each of the `ways` in which the task `grow` can take memory. */
export function testGrowth(create, ways) {
  test.each(ways)("growth by %s is stopped, and harms no other run", async (way) => {
    const pool = create({ threads: 1 });
    await expectStopped(pool, "grow", () => pool.run(grow, way, LIMIT));
  });
}

/** Expects `run` to be stopped, between runs that are not. */
export async function expectStopped(pool, budget, run) {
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

/** Defines the tests of what counts toward a limit, for one kind of pool. */
export function testAccounting(create) {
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

  test("the input, what the thread held before and what the task uses are free", async () => {
    const pool = create({ threads: 1 });
    await pool.run(cache, 100);
    const ballast = Buffer.alloc(100 * MIB, 1);
    expect(await pool.run(holdFor, { mib: 24, ms: 50, ballast }, LIMIT)).toBe(24 + ballast.length);
    expect((await pool.run(echo, ballast, LIMIT)).length).toBe(ballast.length);
    expect(await pool.run(useHeavy, 0, LIMIT)).toBe(100 * MIB);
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
}

let bareBytes = 0;

/** A pool of one process, with about `roomMib` between what a bare child holds on this Node and its ceiling. */
export async function poolWithRoom(roomMib, options) {
  bareBytes ||= (await processesOf().run(status)).rss;
  const ceiling = bareBytes + roomMib * MIB;
  return { pool: processesOf({ threads: 1, maxResidentBytes: ceiling, ...options }), ceiling };
}
