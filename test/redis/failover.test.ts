import { expect, onTestFinished, test, vi } from "vitest";
import { echo } from "../fixtures/tasks.js";
import { deferred, range, rejectionOf } from "../helpers.ts";
import { allEnds, expectToWork, OPENERS, refusals } from "./ends.ts";
import { proxyTo } from "./proxy.ts";
import { describeRedis, eventually, owned, ownRedis, program } from "./redis.ts";
import { replicaOf, startSentinel } from "./servers.ts";

describeRedis("a failover", () => {
  /** Makes a server the replica of one that it cannot reach, so that it hears of nothing. */
  async function demote(server) {
    const nowhere = Object.assign(await proxyTo(server), { isRefusing: true });
    await server.client.replicaof("127.0.0.1", nowhere.port);
  }

  test("that leaves every connection open on a replica is followed by all four ends", async () => {
    const [old, next] = await Promise.all([ownRedis(), ownRedis()]);
    const proxy = await proxyTo(old);
    const ends = await allEnds({ url: proxy.url });
    await expectToWork(ends);
    await demote(old);
    const before = proxy.attempts;
    const working = expectToWork(ends);
    // The name goes on pointing at the replica for a while.
    await eventually(() => proxy.attempts - before).toBeGreaterThan(8);
    proxy.target = next.port;
    await working;
    // Only the test's own client is left there, so no reader or subscriber listens in vain.
    await eventually(async () => (await old.client.client("LIST")).trim().split("\n").length).toBe(1);
    expect(ends.errors.join()).toMatch(/READONLY|UNBLOCKED/);
  });

  test("is noticed by a run that only waits, and keeps a result that was on its way", async () => {
    const old = await ownRedis();
    const [next, proxy] = [await replicaOf(old), await proxyTo(old)];
    const pool = await owned(OPENERS.redisPool({ url: proxy.url }));
    const [began, result] = [deferred(), deferred()];
    const held = { concurrency: 1, run: () => began.resolve() ?? result.promise };
    await owned(OPENERS.serveTasks({ url: proxy.url, pool: held, onError() {} }));
    const run = pool.run(echo, 1);
    await began.promise;
    await eventually(() => next.client.llen("allokit:q:active")).toBe(1);
    await next.client.replicaof("NO", "ONE");
    await demote(old);
    proxy.target = next.port;
    result.resolve("done");
    expect(await run).toBe("done");
  });

  test("that refuses a burst of commands raises no warning", async () => {
    const [old, next] = await Promise.all([ownRedis(), ownRedis()]);
    const proxy = await proxyTo(old);
    const warn = vi.spyOn(process, "emitWarning");
    onTestFinished(() => warn.mockRestore());
    const pool = await owned(OPENERS.redisPool({ url: proxy.url }));
    const controller = new AbortController();
    const rejections = range(30).map((n) => rejectionOf(pool.run(echo, n, { signal: controller.signal })));
    await eventually(() => old.client.llen("allokit:q:wait")).toBe(30);
    await demote(old);
    proxy.target = next.port;
    controller.abort("enough");
    expect([await Promise.all(rejections), warn.mock.calls]).toEqual([range(30).map(() => "enough"), []]);
  });

  test("that never ends fails calls by name, without a storm of connections", async () => {
    const old = await ownRedis();
    const proxy = await proxyTo(old);
    const send = await owned(OPENERS.redisChannel({ url: proxy.url, outageMs: 500 }));
    await demote(old);
    const sinceMs = performance.now();
    expect((await rejectionOf(send("x"))).message).toMatch(/out of reach for 500 ms: READONLY/);
    expect(proxy.attempts).toBeLessThan(3 + (performance.now() - sinceMs) / 100);
    for (const { message } of await refusals({ url: old.url })) expect(message).toMatch(/This is a replica/);
  });

  test("by Sentinel, planned or after a kill, is followed by all four ends", async () => {
    const first = await ownRedis();
    const [second, third] = await Promise.all([replicaOf(first, 1), replicaOf(first, 2)]);
    const sentinel = await startSentinel(first, 2);
    const connection = { sentinels: [{ host: "127.0.0.1", port: sentinel.port }], name: "main" };
    const ends = await allEnds({ connection, outageMs: 25_000 });
    await expectToWork(ends);
    const server = await program("server", { connection, queue: "other" });

    await eventually(() => sentinel.client.sentinel("FAILOVER", "main")).toBe("OK");
    await sentinel.hasMovedTo(second);
    await eventually(() => second.client.pubsub("NUMSUB", "allokit:q:abort")).toContain(1);
    await expectToWork(ends);

    await first.kill();
    await second.client.wait(1, 10_000);
    await second.kill();
    await expectToWork(ends);
    await sentinel.hasMovedTo(third);
    await server.kill("SIGTERM");
    expect(await server.exited).toEqual([0, null]);
  }, 60_000);

  test("that Sentinel announces while a client is asking for the primary does not end that client", async () => {
    const old = await ownRedis();
    const next = await replicaOf(old);
    const sentinel = await startSentinel(old, 1);
    const proxy = await proxyTo(sentinel);
    const connection = { sentinels: [{ host: "127.0.0.1", port: proxy.port }], name: "main" };
    const send = await owned(OPENERS.redisChannel({ connection, outageMs: 20_000 }));
    await eventually(() => sentinel.client.client("LIST")).toContain(" sub=1 ");
    proxy.mute = /get-master-addr/;
    await old.client.client("KILL", "TYPE", "normal");
    await eventually(() => sentinel.client.sentinel("FAILOVER", "main")).toBe("OK");
    await sentinel.hasMovedTo(next);
    proxy.mute = undefined;
    await send("after");
    expect(await next.client.xlen("s")).toBe(1);
  });

  test("Sentinels that do not know the name are an error on connecting", async () => {
    const sentinel = await startSentinel(await ownRedis(), 0);
    const connection = { sentinels: [{ host: "127.0.0.1", port: sentinel.port }], name: "other" };
    for (const { message } of await refusals({ connection })) {
      expect(message).toMatch(/behind the Sentinels of "other" cannot be used.*No such master/);
    }
  });
});
