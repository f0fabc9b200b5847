// Requests on the branches of a cap.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { cappedAllocator, heapAllocator, inlinePool, trackingPool } from "allokit";
import { requestBudget } from "allokit/http";
import { describe, expect, onTestFinished, test } from "vitest";
import { service } from "../../build/bench/tenants/service.js";
import { echo } from "../fixtures/tasks.js";
import { deferred, range, root } from "../helpers.ts";
import { poolOf, until } from "../workers/pools.ts";
import { bytesOf, MiB } from "./client.ts";
import { head, serve } from "./servers.ts";
import { serveWeb } from "./web.ts";

describe.each([
  ["admit", (options) => serve("node:http", options), (value) => value],
  ["admit.fetch", (options) => serveWeb("HTTP/1", options), (value) => new Response(value)],
])("%s", (_, start, reply) => {
  async function withBranch(options, branchOptions, wrap = (memory) => memory) {
    const tenant = {};
    const server = await start({ ...options, optionsFor: () => tenant });
    tenant.memory = wrap(cappedAllocator(server.memory, { name: "acme", share: 1, ...branchOptions }));
    return { server, tenant };
  }

  test("uses the request's own memory and pool, although the budget has no pool", async () => {
    const handle = async ({ pool }) =>
      reply(`${await pool.run(echo, 1)} ${tenant.memory.holders()[0].bytes}`);
    const { server, tenant } = await withBranch({ scratchBytes: 10, handle });
    tenant.pool = trackingPool(inlinePool());
    expect(String((await server.post(bytesOf(5))).body)).toBe("1 15");
    expect(tenant.pool.stats().tasks).toBe(1);
  });

  const delegating = (branch) =>
    Object.fromEntries(
      ["alloc", "realloc", "free", "reserve", "stats", "reservations"].map((key) => [
        key,
        branch[key].bind(branch),
      ]),
    );

  test.each([undefined, delegating])(
    "keeps its timeout while only the parent is full, and names no other tenant",
    async (wrap) => {
      const { server } = await withBranch({ maxWaitMs: 30 }, { maxQueued: 1 }, wrap);
      using _all = await cappedAllocator(server.memory, { name: "initech", share: 1 }).reserve(4 * MiB, {
        name: "initech",
      });
      const answers = await Promise.all(range(2).map(() => server.post(bytesOf(5))));
      expect(answers.map(({ status }) => status)).toEqual([503, 503]);
      expect(answers.map(({ body }) => body).join()).not.toContain("initech");
    },
  );

  test("refuses at once what the parent could never hold", async () => {
    const { server } = await withBranch(
      { scratchBytes: "5 MiB", maxWaitMs: Infinity },
      { maxBytes: "1 GiB" },
    );
    expect((await server.post(bytesOf(5))).status).toBe(413);
  });
});

test("a pipelined request of one tenant does not take the room that an earlier one of another needs", async () => {
  const order = [];
  const first = deferred();
  const server = await serve("node:http", {
    cap: { maxBytes: 150 },
    maxBodyBytes: 10,
    scratchBytes: 90,
    before: (request) => (request.headers["x-first"] ? first.promise : order.push("second has come")),
    optionsFor: () => ({ memory: cappedAllocator(server.memory, { share: 1 }) }),
    handle: ({ body }) => String(order.push(String(body))),
  });
  server.socket().write(`${head(1, "X-First: 1\r\n")}a${head(1)}b`);
  await until(() => order.length === 1);
  first.resolve();
  await until(() => order.length === 3);
  expect(order).toEqual(["second has come", "a", "b"]);
});

test("a tenant that waits for its own limit does not hold back another's pipelined request", async () => {
  const admitted = [];
  const server = await serve("node:http", {
    optionsFor: () => ({ memory: cappedAllocator(server.memory, { share: 1 }) }),
    handle: ({ body }) => admitted.push(String(body)) && until(() => admitted.length === 2).then(String),
  });
  const noisy = cappedAllocator(server.memory, { share: 1, maxBytes: 1 });
  const [held, waiting] = [await noisy.reserve(1), noisy.reserve(1)];
  server.socket().write(`${head(1)}a${head(1)}b`);
  await until(() => admitted.length === 2);
  expect(admitted).toEqual(["a", "b"]);
  held.dispose();
  (await waiting).dispose();
});

test("a request's memory and pool are checked", async () => {
  const admit = requestBudget({ memory: cappedAllocator(heapAllocator(), {}) });
  const fetchWith = (options) => admit.fetch(new Request("http://localhost/"), () => new Response(), options);
  await expect(fetchWith({ memory: heapAllocator() })).rejects.toThrow(
    "admit.fetch: memory must be a cappedAllocator",
  );
  await expect(fetchWith({ pool: {} })).rejects.toThrow("admit.fetch: pool must be a ThreadPool");
});

describe("the manual's service", () => {
  test.each(["report.ts", "service.ts"])("is the %s that the benchmark measures", (file) => {
    const read = (path) => readFileSync(join(root, path), "utf8");
    expect(read("docs/http.md")).toContain(read(`bench/tenants/${file}`));
  });

  test("answers a quiet tenant ahead of a noisy one's backlog", async () => {
    const server = createServer(service(poolOf({ threads: 1 }), { noisy: 1, quiet: 1 }));
    onTestFinished(() => server.close().closeAllConnections());
    await once(server.listen(0, "127.0.0.1"), "listening");
    const answers = [];
    const post = async (tenant, users) => {
      const body = range(users)
        .map((user) => `user ${user}\n`)
        .join("");
      const response = await fetch(`http://127.0.0.1:${server.address().port}/${tenant}`, {
        method: "POST",
        body,
      });
      answers.push(`${response.status} ${await response.text()}`);
    };
    const noise = range(20).map(() => post("noisy", 100_000));
    await Promise.race(noise);
    await Promise.all([post("quiet", 3), ...noise]);
    await post("unknown", 1);
    expect(answers.indexOf("200 3")).toBeLessThan(15);
    expect(answers.toSorted()).toEqual([...Array(20).fill("200 100000"), "200 3", "404 "]);
  });
});
