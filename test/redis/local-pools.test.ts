// What a server's own pool can do still works behind Redis.
import { gzipSync } from "node:zlib";
import { inlinePool, OutOfMemoryError, processPool, workerPool } from "allokit";
import { redisPool, serveTasks } from "allokit/redis";
import { poolContract, poolContractTasks } from "allokit/testing";
import { beforeAll, describe, expect, test } from "vitest";
import { rejectionOf } from "../helpers.ts";
import { counted, moved, unzip } from "./fixtures/local-tasks.js";
import { describeRedis, owned, unique } from "./redis.ts";

const MiB = 1024 ** 2;

const POOLS = {
  inlinePool: (options) => inlinePool(options),
  workerPool: (options) => workerPool({ threads: 1, ...options }),
  processPool: (options) => processPool({ processes: 1, ...options }),
};

describeRedis("a server's own pool", (redis) => {
  /** A pool whose runs are served on `local`. */
  async function behindRedis(local) {
    const options = { url: redis.url, queue: unique() };
    await owned(serveTasks({ ...options, tasks: [counted, moved, unzip], pool: await owned(local) }));
    return owned(redisPool(options));
  }

  describe("the contract, on processes", () => {
    const options = () => ({ url: redis.url, queue: "processes" });
    beforeAll(async () => {
      const pool = processPool({ processes: 2 });
      const server = await serveTasks({ ...options(), tasks: poolContractTasks, pool });
      return () => server.dispose().then(pool.dispose);
    });
    for (const { name, run } of poolContract(() => redisPool(options()), { sharedMemory: false }))
      test(name, run);
  });

  test.each(["workerPool", "processPool"])(
    "maxMemoryBytes stops a zlib bomb on a %s, which serves on",
    async (kind) => {
      const pool = await behindRedis(POOLS[kind]());
      const good = gzipSync(Buffer.alloc(MiB));
      const bomb = Buffer.concat(Array(500).fill(good));
      const limit = { maxMemoryBytes: "64 MiB" };
      const [error, next] = await Promise.all([
        rejectionOf(pool.run(unzip, bomb, limit)),
        pool.run(unzip, good, limit),
      ]);
      expect(error).toBeInstanceOf(OutOfMemoryError);
      expect(error).toMatchObject({ budget: "unzip", limit: 64 * MiB });
      expect(error.used).toBeGreaterThan(64 * MiB);
      expect(next).toBe(MiB);
    },
  );

  test.each(Object.keys(POOLS))(
    "what a task uses is opened once, with the data of the server's %s",
    async (kind) => {
      const pool = await behindRedis(POOLS[kind]({ data: "far" }));
      expect([await pool.run(counted), await pool.run(counted)]).toEqual(["far 1", "far 2"]);
    },
  );

  test.each(Object.keys(POOLS))("a result that is transferred on a %s arrives as its value", async (kind) => {
    const pool = await behindRedis(POOLS[kind]());
    expect(await pool.run(moved, 3)).toEqual({ block: Uint8Array.of(7, 7, 7) });
  });
});
