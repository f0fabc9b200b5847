import { inlinePool } from "allokit";
import { redisChannel, redisPool, serveTasks } from "allokit/redis";
import { checkOnlyInjected } from "allokit/testing";
import { expect, test } from "vitest";
import { echo } from "../fixtures/tasks.js";
import { describeRedis, owned, unique } from "./redis.ts";

describeRedis("checkOnlyInjected", (redis) => {
  test("a pool and a channel that were connected before the check use the network", async () => {
    const options = { url: redis.url, queue: unique() };
    await owned(serveTasks({ ...options, tasks: [echo], pool: inlinePool() }));
    const pool = await owned(redisPool(options));
    const send = await owned(redisChannel({ url: redis.url, stream: unique() }));
    await expect(checkOnlyInjected(() => pool.run(echo, 1))).rejects.toThrow("network, by redisPool, at");
    await expect(checkOnlyInjected(() => send("hello"))).rejects.toThrow("network, by redisChannel, at");
  });
});
