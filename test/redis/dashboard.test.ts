// What the manual says of a dashboard, checked through the BullMQ calls that dashboards make.
import { inlinePool } from "allokit";
import { redisPool, serveTasks } from "allokit/redis";
import { Queue } from "bullmq";
import { expect, onTestFinished, test } from "vitest";
import { echo } from "../fixtures/tasks.js";
import { rejectionOf } from "../helpers.ts";
import { failAlways, hangOnce } from "./fixtures/tasks.js";
import { describeRedis, eventually, owned, unique } from "./redis.ts";
import { startLog } from "./starts.ts";

describeRedis("a BullMQ dashboard", (redis) => {
  test("sees waiting and active jobs and can remove one, but sees no history, failure or added event", async () => {
    const options = { url: redis.url, queue: unique() };
    const queue = new Queue(options.queue, {
      connection: { host: "127.0.0.1", port: redis.port },
      prefix: "allokit",
    });
    onTestFinished(() => queue.close());
    const names = async (state) => (await queue.getJobs([state], 0, -1, true)).map(({ name }) => name);
    const pool = await owned(redisPool({ ...options, concurrency: 2 }));
    const [{ log, started }, controller] = [startLog(), new AbortController()];
    const [hanging, removed, failing] = [
      pool.run(hangOnce, log, { signal: controller.signal }),
      pool.run(echo, 1),
      pool.run(failAlways, startLog().log),
    ].map(rejectionOf);
    await eventually(() => names("waiting")).toEqual(["hangOnce", "echo"]);
    expect(await redis.client.xlen(`allokit:${options.queue}:events`)).toBe(0);

    await owned(serveTasks({ ...options, tasks: [echo, failAlways, hangOnce], pool: inlinePool() }));
    await started();
    expect(await names("active")).toEqual(["hangOnce"]);
    await (await queue.getWaiting())[0].remove();
    expect((await removed).code).toBe("ERR_DELIVERY_FAILED");

    controller.abort();
    await Promise.all([hanging, failing]);
    await pool.dispose();
    expect(await queue.getJobCounts("completed", "failed")).toEqual({ completed: 0, failed: 0 });
  });
});
