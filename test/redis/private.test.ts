// The wrappers in src/redis/private use private members of ioredis and BullMQ. If one of these tests fails after an
// upgrade, the file that it names has to follow the dependency.
import { once } from "node:events";
import { Queue } from "bullmq";
import { Redis } from "ioredis";
import { expect, onTestFinished, test, vi } from "vitest";
import { Worker } from "../../src/redis/private/bullmq.ts";
import {
  oldestUnanswered,
  setReadyCheck,
  unsubscribeFromSentinels,
} from "../../src/redis/private/ioredis.ts";
import { deferred, range } from "../helpers.ts";
import { describeRedis, eventually, ownRedis, unique } from "./redis.ts";
import { startSentinel } from "./servers.ts";

// The real module finds BullMQ beside the built library.
vi.mock("../../src/redis/peers.ts", async () => ({ bullmq: await import("bullmq") }));

function clientOf(options) {
  const client = new Redis({ host: "127.0.0.1", lazyConnect: true, ...options }).on("error", () => {});
  onTestFinished(() => client.disconnect());
  return client;
}

describeRedis("src/redis/private/ioredis.ts", (redis) => {
  test("a ready check can send a command, and the client is ready only once it has passed", async () => {
    const client = clientOf({ port: redis.port, enableOfflineQueue: false });
    const [replied, passed] = [deferred(), deferred()];
    setReadyCheck(client, () =>
      client
        .echo("check")
        .then(replied.resolve)
        .then(() => passed.promise),
    );
    const ready = client.connect();
    expect(await replied.promise).toBe("check");
    await expect(client.echo("early")).rejects.toThrow(/enableOfflineQueue/);
    passed.resolve();
    await ready;
    expect(await client.echo("late")).toBe("late");
  });

  test("a ready check that fails is the client's error, and ends the connection", async () => {
    const client = clientOf({ port: redis.port, retryStrategy: () => null });
    const refusal = new Error("not this one");
    setReadyCheck(client, () => Promise.reject(refusal));
    const [[error]] = await Promise.all([once(client, "error"), expect(client.connect()).rejects.toThrow()]);
    expect(error).toBe(refusal);
  });

  test("oldestUnanswered gives the arguments of the oldest command, until all are answered", async () => {
    const client = clientOf({ port: redis.port });
    await client.connect();
    const replies = Promise.all([client.echo("first"), client.echo("second")]);
    expect(oldestUnanswered(client)).toEqual(["first"]);
    await replies;
    expect(oldestUnanswered(client)).toBeUndefined();
  });

  test("unsubscribeFromSentinels ends the subscription", async () => {
    const sentinel = await startSentinel(await ownRedis(), 0);
    const sentinels = [{ host: "127.0.0.1", port: sentinel.port }];
    const client = clientOf({ sentinels, name: "main", failoverDetector: true });
    const subscribers = async () => (await sentinel.client.client("LIST")).match(/ sub=1/g)?.length ?? 0;
    await Promise.all([client.connect(), once(client, "failoverSubscribed")]);
    expect(await subscribers()).toBe(1);
    unsubscribeFromSentinels(client);
    await eventually(subscribers).toBe(0);
  });
});

describeRedis("src/redis/private/bullmq.ts", (redis) => {
  function workerOn(name, work, options) {
    const connection = { host: "127.0.0.1", port: redis.port };
    const worker = new Worker(name, work, { connection, skipStalledCheck: true, ...options });
    const queue = new Queue(name, { connection });
    onTestFinished(() => Promise.all([worker.on("error", () => {}).close(true), queue.close()]));
    return { worker, queue };
  }

  test("after stopRenewing, the lock of a running job runs out", async () => {
    const [name, started] = [unique(), deferred()];
    const work = () => new Promise(() => started.resolve());
    const { worker, queue } = workerOn(name, work, { lockDuration: 300 });
    const { id } = await queue.add("job", {});
    await started.promise;
    await worker.stopRenewing();
    await eventually(() => redis.client.exists(`bull:${name}:${id}:lock`)).toBe(0);
  });

  test("a worker waits for runRetryDelay each time that Redis refuses to hand over a job", async () => {
    const name = unique();
    await redis.client.set(`bull:${name}:wait`, "not a list");
    const startedAtMs = performance.now();
    const { worker } = workerOn(name, async () => {}, { runRetryDelay: 200 });
    for (const _ of range(3)) await once(worker, "error");
    expect(performance.now() - startedAtMs).toBeGreaterThan(550);
  });
});
