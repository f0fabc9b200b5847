import { cpSync } from "node:fs";
import { join } from "node:path";
import { inspect } from "node:util";
import { redisPool } from "allokit/redis";
import { describe, expect, test } from "vitest";
import { freePort } from "../../bench/redis/redis-server.ts";
import { echo } from "../fixtures/tasks.js";
import { folderWith, node, rejectionOf, root, script } from "../helpers.ts";
import { allEnds, expectToWork, OPENERS, refusals } from "./ends.ts";
import { proxyTo } from "./proxy.ts";
import { describeRedis, eventually, owned, ownRedis, program } from "./redis.ts";

const PASSWORD = "s3cr/t#pw";
const SECRET = encodeURIComponent(PASSWORD);

function expectDiscreet(error, message) {
  expect(error.message).toMatch(message);
  expect(inspect(error, { depth: Infinity, showHidden: true, getters: true })).not.toContain("s3cr");
}

async function expectAllToFail(url, message) {
  for (const error of await refusals({ url })) {
    expect(error.code).toBe("ERR_DELIVERY_FAILED");
    expectDiscreet(error, message);
  }
}

describe("without a server", () => {
  test("a port that nobody listens on is an error that names it", async () => {
    const port = await freePort();
    await expectAllToFail(
      `redis://:${SECRET}@127.0.0.1:${port}`,
      new RegExp(`127.0.0.1:${port}.*ECONNREFUSED`),
    );
  });

  test.each([
    ["redisPool", { concurency: 1 }, /no option "concurency"/],
    ["redisPool", { concurrency: 0 }, /concurrency/],
    ["redisPool", { attempts: 1.5 }, /attempts/],
    ["redisPool", { queue: "a:b" }, /queue.*colon/],
    ["redisPool", { queue: undefined }, /queue/],
    ["redisPool", { maxPayloadBytes: "1 GiB" }, /maxPayloadBytes.*256 MiB/],
    ["redisPool", { outageMs: -1 }, /outageMs/],
    ["redisPool", { url: undefined }, /url must be/],
    ["redisPool", { url: `redis://:${PASSWORD}@127.0.0.1` }, /encodeURIComponent/],
    ["redisPool", { url: `http://:${SECRET}@127.0.0.1` }, /scheme/],
    ["redisPool", { url: `redis://127.0.0.1?password=${SECRET}` }, /follows the host/],
    ["redisPool", { connection: `redis://:${SECRET}@127.0.0.1` }, /A URL goes in url/],
    ["redisPool", { connection: { url: `redis://:${SECRET}@127.0.0.1` } }, /beside connection/],
    ["redisPool", { connection: { sendCommand() {}, password: PASSWORD } }, /not a client/],
    ["redisPool", { url: undefined, connection: { password: PASSWORD } }, /url must be/],
    ["redisPool", { connection: { keyPrefix: "app:" } }, /keyPrefix cannot be used/],
    ["redisPool", { connection: { role: "slave" } }, /role must be "master"/],
    ["redisPool", { connection: { sentinels: [] } }, /one or more sentinels/],
    ["redisPool", { cluster: "yes" }, /cluster must be true or false/],
    ["redisPool", { cluster: true, connection: { db: 1 } }, /has no databases/],
    ["serveTasks", { tasks: [echo, { ...echo, module: "file:///other.js" }] }, /two named "echo".*other.js/],
    ["serveTasks", { tasks: [] }, /tasks/],
    ["serveTasks", { tasks: [echo, () => {}] }, /tasks\[1\]/],
    ["serveTasks", { pool: undefined }, /pool/],
    ["serveTasks", { leaseMs: 5 }, /leaseMs/],
    ["serveTasks", { prefetch: -1 }, /prefetch/],
    ["redisChannel", { capacity: 0 }, /capacity/],
    ["redisChannel", { stream: "" }, /stream/],
    ["redisReceiver", { group: undefined }, /group/],
    ["redisReceiver", { onError: true }, /onError/],
  ])("%s refuses %o", async (name, options, message) => {
    const error = await rejectionOf(
      OPENERS[name]({ url: `redis://127.0.0.1:${await freePort()}`, ...options }),
    );
    expect(error.name).toMatch(/^(Type|Range)Error$/);
    expectDiscreet(error, message);
  });

  test("a URL in place of the options is not quoted", async () => {
    expectDiscreet(await rejectionOf(redisPool(`redis://:${SECRET}@127.0.0.1`)), /as in { url, queue }/);
  });

  test("the entry loads through require, and without its peers says what to install", async () => {
    const listing = 'console.log(Object.keys(require("allokit/redis")).join())';
    expect((await node(["-e", listing])).stdout).toBe("redisChannel,redisPool,redisReceiver,serveTasks\n");
    const cwd = folderWith();
    for (const part of ["dist", "package.json"]) {
      cpSync(join(root, part), join(cwd, "node_modules/allokit", part), { recursive: true });
    }
    for (const source of [listing, 'import("allokit/redis")']) {
      const { stderr } = await node(["-e", source], { cwd, env: { NODE_PATH: "" } });
      expect(stderr).toContain("npm install bullmq ioredis");
    }
  });
});

describeRedis("connecting to Redis", (redis) => {
  test("a wrong or missing password is an error that does not hold it; the right one works", async () => {
    const { port } = await ownRedis([
      "--requirepass",
      PASSWORD,
      "--user",
      "ada",
      "on",
      ">hers",
      "~*",
      "&*",
      "+@all",
    ]);
    await expectAllToFail(
      `redis://:${SECRET}x@127.0.0.1:${port}`,
      /WRONGPASS.*Check the user and the password/,
    );
    await expectAllToFail(`redis://127.0.0.1:${port}`, /NOAUTH/);
    await owned(OPENERS.serveTasks({ url: `redis://ada:hers@127.0.0.1:${port}/3` }));
    const pool = await owned(OPENERS.redisPool({ url: new URL(`redis://:${SECRET}@127.0.0.1:${port}/3`) }));
    expect(await pool.run(echo, 1)).toBe(1);
  });

  test("connection overrides the URL, and cannot turn off what the guarantees rest on", async () => {
    const own = await ownRedis(["--requirepass", PASSWORD]);
    const ignored = { commandTimeout: 1, retryStrategy: null, stringNumbers: true, enableReadyCheck: false };
    const connection = { password: PASSWORD, db: undefined, ...ignored };
    const ends = await allEnds({ url: `redis://:wrong@127.0.0.1:${own.port}/2`, connection });
    await own.client.auth(PASSWORD);
    await own.client.client("KILL", "TYPE", "pubsub");
    await expectToWork(ends);
    expect(await own.client.info("keyspace")).toMatch(/Keyspace\s+db2:/);
  });

  test("a reply that quotes the password is cleaned", async () => {
    const { port } = await ownRedis(["--rename-command", "AUTH", ""]);
    await expectAllToFail(`redis://:${SECRET}@127.0.0.1:${port}`, /unknown command.*\*\*\*/);
  });

  test("a database that does not exist, or a key of another type, is an error at once", async () => {
    await expectAllToFail(`${redis.url}/99`, /DB index/);
    await redis.client.set("taken", 1);
    for (const open of [OPENERS.redisChannel, OPENERS.redisReceiver]) {
      await expect(open({ url: redis.url, stream: "taken" })).rejects.toThrow(/WRONGTYPE/);
    }
  });

  test("a process ends by itself, and silently, once all four are disposed or have failed to connect", async () => {
    const result = await script(`
      import { inlinePool } from "allokit";
      import * as far from "allokit/redis";
      import { echo } from "./test/fixtures/tasks.js";
      const open = (url) => Promise.all([
        far.redisPool({ url, queue: "ends" }),
        far.serveTasks({ url, queue: "ends", tasks: [echo], pool: inlinePool() }),
        far.redisChannel({ url, stream: "ends" }),
        far.redisReceiver({ url, stream: "ends", group: "g" }),
      ]);
      await open("${redis.url}/99").catch(() => {});
      const all = await open("${redis.url}");
      await all[2](await all[0].run(echo, "round trip"));
      console.log(await all[3].receive());
      for (const each of all) await each.dispose();`);
    expect(result).toEqual({ code: 0, stdout: "round trip\n", stderr: "" });
  });

  test.concurrent("a Redis that stops answering fails connections and calls within seconds", async (context) => {
    const own = await ownRedis([], context);
    const options = { url: own.url, outageMs: 100 };
    const [pool, send, messages] = await Promise.all(
      [OPENERS.redisPool, OPENERS.redisChannel, OPENERS.redisReceiver].map((open) => open(options)),
    );
    own.freeze();
    const calls = Promise.all([pool.run(echo, 1), send("x"), messages.receive()].map(rejectionOf));
    await expectAllToFail(own.url, /5000 ?ms/);
    for (const error of await calls) expect(error.message).toMatch(/out of reach/);
    await Promise.all([pool, send, messages].map((each) => each.dispose()));
  });

  test.concurrent.for(["kill", "freeze"])(
    "a server can be disposed, and exits, after a %s of Redis",
    async (fault, context) => {
      const own = await ownRedis([], context);
      const server = await program(
        "server",
        { url: own.url, queue: "q", outageMs: 100, leaseMs: 400 },
        context,
      );
      await own[fault]();
      await server.kill("SIGTERM");
      expect(await server.exited).toEqual([0, null]);
    },
  );

  test("a server rides out a drop that comes as it subscribes again", async () => {
    const proxy = await proxyTo(redis);
    const ends = await allEnds({ url: proxy.url }, "resubscribes");
    const subscriptions = async () =>
      Number(/subscribe:calls=(\d+)/.exec(await redis.client.info("commandstats"))[1]);
    const before = await subscriptions();
    proxy.mute = /\nsubscribe\r/;
    proxy.cut();
    await eventually(subscriptions).toBeGreaterThan(before);
    proxy.mute = undefined;
    proxy.cut();
    await eventually(subscriptions).toBeGreaterThan(before + 1);
    await expectToWork(ends);
  });

  test("a server reports an outage once, not at each attempt to reconnect, and serves again after it", async () => {
    const own = await ownRedis();
    const errors = [];
    await owned(OPENERS.serveTasks({ url: own.url, onError: (error) => errors.push(error.message) }));
    const pool = await owned(OPENERS.redisPool({ url: own.url }));
    await own.kill();
    await eventually(() => errors.join()).toMatch(/ECONNREFUSED/);
    await own.start();
    expect(await pool.run(echo, 1)).toBe(1);
    expect(errors.filter((message) => /ECONNREFUSED/.test(message))).toHaveLength(1);
  });
});
