// allokit/redis relies on a few private members of ioredis and BullMQ, all of them in src/redis/private.
// Each test pins one. If it fails after an upgrade, the file that it names has to follow the dependency.
import { once } from "node:events";
import { Queue, Worker } from "bullmq";
import { Redis } from "ioredis";
import { expect, onTestFinished, test } from "vitest";
import { deferred } from "../helpers.ts";
import { describeRedis, eventually, ownRedis, unique } from "./redis.ts";
import { startSentinel } from "./servers.ts";

function clientOf(options) {
  const client = new Redis({ host: "127.0.0.1", lazyConnect: true, ...options }).on("error", () => {});
  onTestFinished(() => client.disconnect());
  return client;
}

describeRedis("src/redis/private/ioredis.ts", (redis) => {
  test("_readyCheck decides when a client is ready, and the status decides whether a command is sent", async () => {
    const client = clientOf({ port: redis.port, enableOfflineQueue: false });
    const asked = deferred();
    expect(client._readyCheck).toBeTypeOf("function");
    client._readyCheck = asked.resolve;
    const ready = client.connect();
    const pass = await asked.promise;

    expect(client.status).toBe("connect");
    await expect(client.eval("return 1", 0)).rejects.toThrow(/enableOfflineQueue/);
    client.status = "ready";
    const reply = client.eval("return 1", 0);
    client.status = "connect";
    expect(await reply).toBe(1);

    pass(null, {});
    await ready;
    expect(client.status).toBe("ready");
  });

  test("commandQueue has the unanswered commands, oldest first, with their arguments", async () => {
    const client = clientOf({ port: redis.port });
    await client.connect();
    const replies = Promise.all([client.echo("first"), client.echo("second")]);
    expect(client.commandQueue.peekFront().command.args).toEqual(["first"]);
    await replies;
    expect(client.commandQueue.peekFront()).toBeUndefined();
  });

  test("connector.failoverDetector.cleanup() ends the subscription to the Sentinels", async () => {
    const sentinel = await startSentinel(await ownRedis(), 0);
    const sentinels = [{ host: "127.0.0.1", port: sentinel.port }];
    const client = clientOf({ sentinels, name: "main", failoverDetector: true });
    const subscribers = async () => (await sentinel.client.client("LIST")).match(/ sub=1/g)?.length ?? 0;
    await Promise.all([client.connect(), once(client, "failoverSubscribed")]);
    expect(await subscribers()).toBe(1);
    client.connector.failoverDetector.cleanup();
    await eventually(subscribers).toBe(0);
  });
});

describeRedis("src/redis/private/bullmq.ts", (redis) => {
  test("a worker takes jobs through moveToActive, and lockManager.close() stops renewing their locks", async () => {
    const [name, connection] = [unique(), { host: "127.0.0.1", port: redis.port }];
    const taken = [];
    class Spy extends Worker {
      async moveToActive(...args) {
        const job = await super.moveToActive(...args);
        if (job) taken.push(job.id);
        return job;
      }
    }
    const [started, finish] = [deferred(), deferred()];
    const work = () => {
      started.resolve();
      return finish.promise;
    };
    const worker = new Spy(name, work, { connection, lockDuration: 300, skipStalledCheck: true });
    const queue = new Queue(name, { connection });
    onTestFinished(async () => {
      finish.resolve();
      await Promise.all([worker.on("error", () => {}).close(), queue.close()]);
    });

    const { id } = await queue.add("job", {});
    await started.promise;
    expect(taken).toEqual([id]);
    await worker.lockManager.close();
    await eventually(() => redis.client.exists(`bull:${name}:${id}:lock`)).toBe(0);
  });
});
