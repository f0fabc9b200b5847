import { beforeAll, expect, test } from "vitest";
import { echo } from "../fixtures/tasks.js";
import { range, rejectionOf } from "../helpers.ts";
import { allEnds, expectToWork, manualRights, OPENERS, refusals } from "./ends.ts";
import { describeRedis, eventually, owned, program, until } from "./redis.ts";
import { startCluster } from "./servers.ts";

/** Names whose slots lie on the first, the second and the third node. */
const NAMES = ["b", "c", "a"];

describeRedis("a Cluster of three nodes", (plain) => {
  const cluster = {};
  beforeAll(async () => {
    const stops = [];
    Object.assign(cluster, await startCluster({ onTestFinished: (stop) => stops.push(stop) }));
    return () => Promise.all(stops.map((stop) => stop()));
  }, 30_000);
  const through = (index) => ({ url: cluster.nodes[index].url, cluster: true });

  test.each(range(3))("a queue and a stream on node %i work through the address of any", async (index) => {
    const name = NAMES[index];
    const { client } = cluster.nodes[index];
    await client.xadd(name, "*", "not", "ours");
    const ends = await allEnds(through(0), name);
    await expectToWork(ends);
    expect(ends.errors).toEqual([expect.stringContaining(`"{${name}}:undecodable"`)]);
    expect(await client.exists(`allokit:{${name}}:meta`, `{${name}}:undecodable`)).toBe(2);
  });

  test("a name's own hash tag is kept, and braces that hold none are refused", async () => {
    await expectToWork(await allEnds(through(1), "{a}.mail"));
    expect(await cluster.nodes[2].client.exists("allokit:{a}.mail:meta", "{a}.mail")).toBe(2);
    await expect(OPENERS.redisPool({ ...through(0), queue: "}" })).rejects.toThrow(/must hold a hash tag/);
    await expect(OPENERS.redisReceiver({ ...through(0), stream: "a{}" })).rejects.toThrow(
      /must hold a hash tag/,
    );
  });

  test("leaving out cluster: true, or giving it to a plain Redis, is an error that says so", async () => {
    for (const { message } of await refusals({ url: cluster.nodes[2].url })) {
      expect(message).toMatch(/This is a Cluster: set cluster: true/);
    }
    for (const { message } of await refusals({ url: plain.url, cluster: true })) {
      expect(message).toMatch(/Leave out cluster: true/);
    }
  });

  test("the rights in the manual are enough", async () => {
    const { plain, cluster: more } = manualRights();
    for (const { client } of cluster.nodes)
      await client.acl("SETUSER", "app", "on", ">pw", ...plain, ...more);
    const connection = { username: "app", password: "pw" };
    await expectToWork(await allEnds({ ...through(0), connection }, "news"));
  });

  test("a disposed server leaves nothing open", async () => {
    const server = await program("server", { ...through(0), queue: "ends" });
    await server.kill("SIGTERM");
    expect(await server.exited).toEqual([0, null]);
  });

  test("natMap says where a node really is", async () => {
    const natMap = { [`127.0.0.1:${cluster.nodes[2].port}`]: { host: "127.0.0.1", port: plain.port } };
    await (await owned(OPENERS.redisChannel({ ...through(0), stream: "a", connection: { natMap } })))("x");
    expect(await plain.client.xlen("a")).toBe(1);
  });

  test("runs and messages wait while their slot is moved, and follow it", async () => {
    const [from, to, other] = cluster.nodes;
    const name = "f";
    const slot = await from.client.cluster("KEYSLOT", name);
    const pool = await owned(OPENERS.redisPool({ ...through(2), queue: name }));
    const send = await owned(OPENERS.redisChannel({ ...through(2), stream: name }));
    const runs = Promise.all(range(20).map((n) => pool.run(echo, n)));
    await send("before");
    await eventually(() => from.client.llen(`allokit:{${name}}:wait`)).toBe(20);

    await to.client.cluster("SETSLOT", slot, "IMPORTING", from.id);
    await from.client.cluster("SETSLOT", slot, "MIGRATING", to.id);
    const keys = await from.client.cluster("GETKEYSINSLOT", slot, 1000);
    await from.client.migrate("127.0.0.1", to.port, "", 0, 5000, "KEYS", ...keys);
    const during = Promise.all([pool.run(echo, "during"), send("during")]);
    await eventually(() => from.client.info("errorstats")).toMatch(/errorstat_ASK/);
    for (const { client } of [to, from, other]) await client.cluster("SETSLOT", slot, "NODE", to.id);

    const { messages } = await allEnds(through(1), name);
    expect([await runs, await during]).toEqual([range(20), ["during", undefined]]);
    expect([await messages.receive(), await messages.receive()]).toEqual(["before", "during"]);
  });

  test("when the node that they were given dies, all four ends find its successor", async () => {
    const dying = cluster.nodes[2];
    const successor = await cluster.backUp(dying);
    const ends = await allEnds(through(2), "d");
    await expectToWork(ends);
    await until(() => dying.client.wait(1, 100));
    await dying.kill();
    await successor.client.cluster("FAILOVER", "TAKEOVER");
    await expectToWork(ends);
    expect(await successor.client.exists("allokit:{d}:meta")).toBe(1);
    expect((await rejectionOf(OPENERS.redisPool(through(2)))).message).toMatch(/Cluster at .*ECONNREFUSED/);
  });
});
