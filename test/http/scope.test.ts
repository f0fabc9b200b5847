import { once } from "node:events";
import { createServer as createHttpServer } from "node:http";
import { connect, createServer } from "node:http2";
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { cappedAllocator, charge, heapAllocator, inlinePool, trackingAllocator } from "allokit";
import { requestBudget } from "allokit/http";
import { testingAllocator } from "allokit/testing";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { bufferBytes, echo } from "../fixtures/tasks.js";
import { deferred, here, range, rejectionOf, thrownBy } from "../helpers.ts";
import { poolOf } from "../workers/pools.ts";
import { answerTo, begin, bytesOf, KiB, lengthOf } from "./client.ts";
import { budgeted, fastifyWith, serve } from "./servers.ts";

/** Resolves to what `handle` returns for one request. */
async function inScope(handle, options, how = "post") {
  const result = deferred();
  const server = await serve("node:http", {
    ...options,
    handle: async (scope) => result.resolve(await handle(scope)),
  });
  await server[how](bytesOf(10));
  expect(server.errors).toEqual([]);
  return result.promise;
}

test.each(["post", "postChunked"])("%s: all of scratchBytes can be used, and no more", async (how) => {
  for (const sizes of [[100_000], [1, 99_999], [60_000, 40_000], range(1000).fill(100)]) {
    const fill = ({ allocator }) => {
      for (const size of sizes) allocator.alloc(Uint8Array, size);
      return thrownBy(() => allocator.alloc(Uint8Array, 1));
    };
    expect(await inScope(fill, { scratchBytes: 100_000 }, how)).toMatchObject({
      code: "ERR_OUT_OF_MEMORY",
      budget: "scratchBytes",
    });
  }
});

test("the allocator is an arena: a reset gives back all of scratchBytes, and a disposal ends it", async () => {
  const reuse = ({ allocator }) => {
    const figures = range(3).map(() => {
      charge(allocator, 1000);
      allocator.alloc(Uint8Array, 2000);
      const { liveBytes } = allocator.stats();
      allocator.reset();
      return [liveBytes, allocator.stats().liveBytes];
    });
    allocator.alloc(Uint8Array, 3000);
    allocator[Symbol.dispose]();
    return [...figures, thrownBy(() => allocator.alloc(Uint8Array, 1)).code];
  };
  expect(await inScope(reuse, { scratchBytes: 3000 })).toEqual([...Array(3).fill([2000, 0]), "ERR_DISPOSED"]);
});

test.each(["charge alloc charge", "alloc charge alloc", "charge charge alloc"])(
  "blocks and charges share scratchBytes, and end with the scope: %s",
  async (order) => {
    const fill = ({ allocator }) => {
      const steps = { charge: () => charge(allocator, 1000), alloc: () => allocator.alloc(Uint8Array, 1000) };
      for (const name of order.split(" ")) steps[name]();
      return Object.values(steps).map((step) => thrownBy(step).code);
    };
    expect(await inScope(fill, { scratchBytes: 3000 })).toEqual(Array(2).fill("ERR_OUT_OF_MEMORY"));
  },
);

test.each([0, 8])(
  "a charge is returned whatever was allocated after it (and %d bytes before)",
  async (first) => {
    const churn = ({ allocator }) => {
      allocator.alloc(Uint8Array, first);
      for (const _ of range(100)) {
        const [older, newer] = [charge(allocator, "16 KiB"), charge(allocator, "8 KiB")];
        allocator.alloc(Uint8Array, 8);
        older.dispose();
        newer.dispose();
      }
      const rest = 64 * KiB - 800 - first;
      return [
        thrownBy(() => charge(allocator, rest + 1)).used,
        allocator.alloc(Uint8Array, rest).length - rest,
      ];
    };
    expect(await inScope(churn)).toEqual([800 + first, 0]);
  },
);

test("a block cannot grow into bytes that are charged", async () => {
  const grow = ({ allocator }) => {
    const block = allocator.alloc(Uint8Array, 1000);
    using _held = charge(allocator, 1000);
    return [thrownBy(() => allocator.realloc(block, 2001)).budget, allocator.realloc(block, 2000).length];
  };
  expect(await inScope(grow, { scratchBytes: 3000 })).toEqual(["scratchBytes", 2000]);
});

test("an error while the memory is freed is a warning, and the cap gets all of it back", async () => {
  const failure = new Error("free failed");
  const heap = heapAllocator();
  const root = {
    alloc: (...args) => heap.alloc(...args),
    realloc: (...args) => heap.realloc(...args),
    free() {
      throw failure;
    },
  };
  const warn = vi.spyOn(process, "emitWarning").mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  const server = await serve("node:http", { root, handle: ({ allocator }) => allocator.alloc(Buffer, 1) });
  expect((await server.post(bytesOf(10))).status).toBe(200);
  await server.idle();
  expect(warn.mock.calls).toMatchObject([[{ errors: [failure, failure] }]]);
});

describe("a scope that is never disposed is a leak that names its line", () => {
  async function leakOf(send, options, forget) {
    const tracker = testingAllocator();
    const admit = requestBudget({ memory: cappedAllocator(tracker, { maxBytes: "4 MiB" }), ...options });
    let line = "no request";
    const server = createHttpServer(async (request, response) => {
      line = await forget(admit, request, response);
      response.end();
    });
    onTestFinished(() => server.close());
    await once(server.listen(0, "127.0.0.1"), "listening");
    await answerTo(send(`http://127.0.0.1:${server.address().port}`).end());
    expect(thrownBy(() => tracker.assertNoLeaks())).toMatchObject({
      code: "ERR_LEAK",
      message: expect.stringContaining(line),
    });
  }
  const awaited = async (admit, request, response) => (await admit(request, response)) && here();
  const chained = (admit, request, response) =>
    Promise.all([here(), admit(request, response)]).then((a) => a[0]);
  const get = (url) => begin(url, "/", { method: "GET" });
  const post = (url) => begin(url, "/", lengthOf(1)).end("a");

  test("on a GET", () => leakOf(get, {}, awaited));
  test("on a GET, with no await", () => leakOf(get, {}, chained));
  test("on a POST", () => leakOf(post, {}, awaited));
  test("on an empty chunked body", () => leakOf((url) => begin(url, "/"), {}, awaited));
  test("on a body that is left unread", () => leakOf(post, { readBody: false }, awaited));
});

test("a disposed scope takes no new work, and may be disposed again", async () => {
  const use = async (scope) => {
    scope.allocator.alloc(Uint8Array, 1);
    scope.dispose();
    return [thrownBy(() => scope.allocator.alloc(Uint8Array, 1)), await rejectionOf(scope.pool.run(echo, 1))];
  };
  expect(await inScope(use, { pool: inlinePool() })).toMatchObject(Array(2).fill({ code: "ERR_DISPOSED" }));
});

test("a body from the heap can be transferred to a task, and is still given back", async () => {
  const move = async ({ pool, body }) => [
    await pool.run(bufferBytes, { block: body }, { transfer: [body.buffer] }),
    body.length,
  ];
  expect(await inScope(move, { pool: poolOf({ threads: 1 }) })).toEqual([10, 0]);
});

test.each([
  ["has read it", (request) => buffer(request)],
  ["has read a part", (request) => once(request, "readable").then(() => request.read(1))],
  ["listens to it", (request) => void request.on("data", () => {})],
  ["decodes it", (request) => void request.setEncoding("utf8")],
])("a body is a TypeError if something else %s", async (_how, before) => {
  const server = await serve("Express", { before });
  expect((await server.post(bytesOf(10))).status).toBe(500);
  expect(server.errors).toEqual([expect.any(TypeError)]);
  expect(server.errors[0].message).toMatch(/something else has read the request's body/);
});

test("a request that a middleware has paused, or given a length that is no number, is read", async () => {
  const before = (request) => Object.assign(request.pause().headers, { "content-length": "many" });
  expect((await (await serve("Express", { before })).post(bytesOf(10))).body).toEqual(bytesOf(10));
});

test("Fastify's inject works, with no socket", async () => {
  const { route, idle } = budgeted({ maxBodyBytes: KiB });
  const app = fastifyWith(route);
  const post = (payload) => app.inject({ method: "POST", url: "/", payload });
  expect((await post(bytesOf(KiB))).rawPayload).toEqual(bytesOf(KiB));
  expect((await post(bytesOf(KiB + 1))).statusCode).toBe(413);
  await idle();
});

test("Fastify's inject may send a stream, whose length is then unknown", async () => {
  const handle = ({ body }) => `${body} ${budget.heldBytes()}`;
  const budget = budgeted({ maxBodyBytes: KiB, scratchBytes: 0, handle });
  const app = fastifyWith(budget.route);
  const post = (payload, headers) => app.inject({ method: "POST", url: "/", payload, headers });
  expect((await post(Readable.from(["ab", "c"], { objectMode: false }))).body).toBe("abc 1024");
  expect((await post(Readable.from([bytesOf(KiB + 1)]))).statusCode).toBe(413);
  expect((await post(Readable.from([bytesOf(2)]), { "content-length": 3 })).statusCode).toBe(400);
  expect([(await post()).body, (await post(Readable.from([]))).body]).toEqual([" 0", " 0"]);
  await budget.idle();
});

test("HTTP/2 is refused, where its body would be taken for none", async () => {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const client = connect(`http://127.0.0.1:${server.address().port}`);
  onTestFinished(() => client.destroy() ?? server.close());
  client.request({ ":method": "POST" }).end("abc");
  await expect(budgeted().route(...(await once(server, "request")))).rejects.toThrow(
    "HTTP/2 is not supported",
  );
});

const memory = cappedAllocator(heapAllocator(), { maxBytes: "4 MiB" });

test.each([
  [undefined, /memory must be a cappedAllocator/],
  [{ memory: trackingAllocator(memory) }, /with any other wrapper under it/],
  [{ memory, pool: {} }, /pool must be a ThreadPool/],
  [{ memory, maxBytes: 1 }, /no option "maxBytes"/],
  [{ memory, maxBodyBytes: Infinity }, /maxBodyBytes must be a whole number/],
  [{ memory, scratchBytes: "64k" }, /scratchBytes is "64k"/],
  [{ memory, readBody: "no" }, /readBody must be true or false/],
  [{ memory, maxWaitMs: -1 }, /maxWaitMs must be/],
  [{ memory, bodyTimeoutMs: 0 }, /bodyTimeoutMs must be/],
  [{ memory, sendTimeoutMs: "1" }, /sendTimeoutMs must be/],
])("bad options are refused at once: %#", (options, message) => {
  expect(() => requestBudget(options)).toThrow(message);
});

test.each([
  [{ label: "a" }, /admit: there is no option "label"/],
  [{ name: 1 }, /admit: name must be a string/],
  [{ priority: Number.NaN }, /admit: priority must be/],
])("a request's bad options are refused: %j", async (options, message) => {
  const server = await serve("node:http", { optionsFor: () => options });
  expect(String((await server.post(bytesOf(1))).body)).toMatch(message);
});

test("Express's next, in the place of the options, is ignored", async () => {
  const server = await serve("Express", { optionsFor: () => () => {} });
  expect((await server.post(bytesOf(1))).status).toBe(200);
});

test("a framework's own request, or a bad size from scratchBytes, is named", async () => {
  await expect(requestBudget({ memory })({ raw: {} }, { raw: {} })).rejects.toThrow(
    "request.raw and reply.raw",
  );
  const server = await serve("node:http", { scratchBytes: (bytes) => bytes / 3 });
  expect(String((await server.post(bytesOf(10))).body)).toMatch(/scratchBytes must be a whole number/);
});
