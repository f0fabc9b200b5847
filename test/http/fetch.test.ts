import { once } from "node:events";
import { connect as connectHttp2 } from "node:http2";
import { connect } from "node:net";
import { Duplex } from "node:stream";
import { buffer } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { gunzipSync } from "node:zlib";
import { freeListAllocator, trackingPool } from "allokit";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { nap } from "../fixtures/tasks.js";
import { deferred, nextTurn, range } from "../helpers.ts";
import { poolOf, until } from "../workers/pools.ts";
import { bytesOf, KiB, MiB } from "./client.ts";
import { head } from "./servers.ts";
import { serveWeb, WEB_KINDS } from "./web.ts";

/** More than the buffers of a loopback connection hold. */
const LARGE = 16 * MiB;
const ROOMY = { cap: { maxBytes: LARGE }, scratchBytes: LARGE };

const summary = ({ status, headers, body }) => [status, headers["retry-after"], String(body)];
const saying = (words) => expect.stringContaining(words);
const respondLarge = (scope) => scope.respond(scope.allocator.alloc(Buffer, LARGE));

/** What the server logs, until the test ends. */
function loggedErrors() {
  const log = vi.spyOn(console, "error").mockImplementation(() => {});
  onTestFinished(() => log.mockRestore());
  return log.mock.calls;
}

describe.each(WEB_KINDS)("Hono on %s", (kind) => {
  test.each(["post", "postChunked"])(
    "%s: a body up to the limit comes back whole from shared memory",
    async (how) => {
      const root = freeListAllocator(new Uint8Array(new SharedArrayBuffer(4 * MiB)));
      const server = await serveWeb(kind, { root, cap: { maxBytes: MiB }, scratchBytes: 0 });
      for (const size of [0, 1, 5000, 256 * KiB, 256 * KiB + 1, MiB]) {
        const { status, headers, body } = await server[how](bytesOf(size, size));
        expect([
          status,
          headers["content-length"],
          headers["content-type"],
          body.equals(bytesOf(size, size)),
        ]).toEqual([200, String(size), "application/octet-stream", true]);
      }
    },
  );

  test("it reserves the declared length, the limit if there is none, and nothing for a GET", async () => {
    const server = await serveWeb(kind, {
      scratchBytes: (bodyBytes) => 10 + 2 * bodyBytes,
      optionsFor: () => ({ name: "upload" }),
      handle: ({ body }, c) => c.json([body.length, ...server.memory.holders()]),
    });
    for (const [send, length, bytes] of [
      [() => server.post(bytesOf(100)), 100, 310],
      [() => server.postChunked(bytesOf(100)), 100, 3 * MiB + 10],
      [server.get, 0, 10],
    ]) {
      expect(JSON.parse((await send()).body)).toMatchObject([length, { name: "upload", bytes }]);
      await server.idle();
    }
  });

  test("a refusal is a response with its status and headers", async () => {
    const server = await serveWeb(kind, {
      maxBodyBytes: KiB,
      maxWaitMs: 1,
      optionsFor: () => ({ name: "<a>" }),
    });
    for (const how of ["post", "postChunked"]) {
      const answer = await server[how](bytesOf(KiB + 1));
      expect(summary(answer)).toEqual([
        413,
        undefined,
        'The body is over the limit of 1 KiB (request "<a>")',
      ]);
      expect(answer.headers["content-type"]).toBe("text/plain; charset=utf-8");
    }
    using _blocker = await server.memory.reserve("4 MiB");
    expect(summary(await server.post(bytesOf(1)))).toEqual([503, "1", saying("within 1 ms")]);
    expect(server.errors).toEqual([]);
  });

  test.each([100, undefined])("a body of length %s that stalls gets 408", async (length) => {
    const server = await serveWeb(kind, { bodyTimeoutMs: 10 });
    const call = server.open({ length });
    call.upload.write("a");
    expect((await call.response).status).toBe(408);
    expect(server.heldBytes()).toBe(0);
  });

  test.each([10, 300 * KiB])("a block of %d bytes in the handler's own Response is copied", async (size) => {
    const free = (block) => block.fill(0);
    const root = { alloc: (_type, length) => Buffer.alloc(length), realloc() {}, free };
    const server = await serveWeb(kind, { root, handle: ({ body }, c) => c.body(body, 201, { "x-a": "b" }) });
    const answer = await server.post(bytesOf(size));
    expect([answer.status, answer.headers["x-a"], answer.body.equals(bytesOf(size))]).toEqual([
      201,
      "b",
      true,
    ]);
  });

  test("a streamed reply goes on using the scope, and may reuse a block", async () => {
    async function* rows({ allocator, body }) {
      const block = allocator.alloc(Uint8Array, 300 * KiB);
      for (const value of body) yield block.fill(value);
      yield allocator.alloc(Uint8Array, 1);
    }
    const server = await serveWeb(kind, {
      scratchBytes: MiB,
      handle: (scope) => new Response(ReadableStream.from(rows(scope))),
    });
    const expected = Buffer.concat([
      ...range(9).map((value) => Buffer.alloc(300 * KiB, value)),
      Buffer.of(0),
    ]);
    expect((await server.post(Buffer.from(range(9)))).body.equals(expected)).toBe(true);
  });

  test("a slow reader gets the whole reply to a POST with no body", async () => {
    const handle = (scope) => scope.respond(scope.allocator.alloc(Buffer, 400 * KiB));
    const call = (await serveWeb(kind, { scratchBytes: MiB, handle })).open({ length: 0 });
    call.upload.end();
    let bytes = 0;
    for await (const piece of (await call.response).body) bytes += await sleep(10, piece.length);
    expect(bytes).toBe(400 * KiB);
  });

  test("the handler may pipe the body of respond through a compressor", async () => {
    const handle = (scope) =>
      new Response(scope.respond(scope.body).body.pipeThrough(new CompressionStream("gzip")));
    const server = await serveWeb(kind, { handle });
    expect(gunzipSync((await server.post(bytesOf(MiB))).body).equals(bytesOf(MiB))).toBe(true);
  });

  test("a stream that is slower than sendTimeoutMs is not cut off", async () => {
    const pull = async (to) => to.close(to.enqueue(await sleep(60, Buffer.from("late"))));
    const server = await serveWeb(kind, {
      sendTimeoutMs: 20,
      handle: () => new Response(new ReadableStream({ pull })),
    });
    expect(String((await server.get()).body)).toBe("late");
  });

  test("a middleware may have looked at the body without reading it", async () => {
    const server = await serveWeb(kind, { before: (c, next) => c.req.raw.body && next() });
    for (const size of [10, MiB])
      expect((await server.post(bytesOf(size))).body.equals(bytesOf(size))).toBe(true);
  });

  test("a body that something else has read is a TypeError", async () => {
    const server = await serveWeb(kind, { before: (c, next) => c.req.text().then(next) });
    expect(summary(await server.post(bytesOf(10)))).toEqual([
      500,
      undefined,
      saying("something else has read"),
    ]);
  });

  test("a body that the budget has read counts as used, and a second reader gets a TypeError", async () => {
    const readers = [
      (raw) => new Response(raw.body).text(),
      (raw) => raw.text(),
      (raw) => raw.clone().text(),
    ];
    async function handle(_scope, { req: { raw } }) {
      const { bodyUsed } = raw;
      const attempts = readers.map(async (read) => read(raw));
      const outcomes = await Promise.allSettled(attempts);
      return Response.json([bodyUsed, ...outcomes.map(({ reason }) => reason?.name)]);
    }
    const server = await serveWeb(kind, { handle });
    for (const [how, size] of [
      ["post", 10],
      ["post", 10],
      ["post", MiB],
      ["postChunked", 10],
    ]) {
      const { body } = await server[how](bytesOf(size));
      expect(JSON.parse(body)).toEqual([true, ...readers.map(() => "TypeError")]);
    }
  });

  describe("nothing stays held for", () => {
    test("a HEAD request, whose body Hono drops", async () => {
      const server = await serveWeb(kind, { ...ROOMY, sendTimeoutMs: Infinity, handle: respondLarge });
      expect((await server.send({ method: "HEAD" })).headers["content-length"]).toBe(String(LARGE));
    });

    test("a handler that throws", async () => {
      const failure = new Error("broken");
      const server = await serveWeb(kind, { handle: () => Promise.reject(failure) });
      expect([(await server.post(bytesOf(10))).status, server.errors]).toEqual([500, [failure]]);
    });

    test("a client that leaves while it waits", async () => {
      const server = await serveWeb(kind, { maxWaitMs: Infinity });
      using _blocker = await server.memory.reserve("4 MiB");
      const call = server.open({ length: 10 });
      await server.waiting(1);
      call.leave();
      await server.waiting(0);
    });

    test.each([MiB, undefined])(
      "a client that leaves in a body of length %s, which is never handled",
      async (length) => {
        const handle = vi.fn();
        const server = await serveWeb(kind, { bodyTimeoutMs: Infinity, handle });
        const call = server.open({ length });
        call.upload.write(bytesOf(1000));
        await until(() => server.tracker.stats().liveBytes > 0);
        call.leave();
        await server.idle();
        expect([handle.mock.calls, server.errors]).toEqual([[], []]);
      },
    );

    test("a client that leaves during a task, which is no error of the server's", async () => {
      const pool = trackingPool(poolOf({ threads: 1 }));
      const server = await serveWeb(kind, { pool, handle: (scope) => scope.pool.run(nap, 60_000) });
      const call = server.open({ method: "GET" });
      call.upload.end();
      await until(() => pool.stats().pending === 1);
      call.leave();
      await server.idle();
      expect([pool.stats(), server.errors]).toMatchObject([{ pending: 0, failed: 1 }, []]);
    });

    test("a client that leaves before the handler returns, but only once it has", async () => {
      const [left, go] = [deferred(), deferred()];
      const server = await serveWeb(kind, {
        ...ROOMY,
        sendTimeoutMs: Infinity,
        async handle(scope) {
          const aborted = once(scope.signal, "abort");
          call.leave();
          left.resolve(await aborted);
          await go.promise;
          return respondLarge(scope);
        },
      });
      const call = server.open({ method: "GET" });
      call.upload.end();
      await left.promise;
      expect(server.heldBytes()).toBe(LARGE);
      go.resolve();
    });

    test("a client that leaves during the reply, and nothing is logged", async () => {
      const logged = loggedErrors();
      const server = await serveWeb(kind, { ...ROOMY, sendTimeoutMs: Infinity, handle: respondLarge });
      const call = server.open({ method: "GET" });
      call.upload.end();
      await call.response;
      expect(server.heldBytes()).toBe(LARGE);
      call.leave();
      await server.idle();
      expect(logged).toEqual([]);
    });

    test("a client that stops reading, whose reply then stays short", async () => {
      loggedErrors();
      const stalled = deferred();
      const handle = (scope) => {
        stalled.resolve(once(scope.signal, "abort").then(() => scope.signal.reason));
        return respondLarge(scope);
      };
      const server = await serveWeb(kind, { ...ROOMY, sendTimeoutMs: 30, handle });
      const call = server.open({ method: "GET" });
      call.upload.end();
      expect((await stalled.promise).message).toBe("Nothing read the response for 30 ms");
      await server.idle();
      await expect(call.response.then(({ body }) => buffer(body))).rejects.toThrow();
    });
  });
});

describe.each(["HTTP/1", "HTTP/2"])("Hono on %s keeps the scope of a large string", (kind) => {
  const text = "a".repeat(LARGE);

  async function ask(options) {
    const server = await serveWeb(kind, { ...options, handle: (_scope, c) => c.text(text) });
    const call = server.open({ method: "GET" });
    call.upload.end();
    return { server, call, response: await call.response };
  }

  test.each([
    ["has read it", ({ response }) => buffer(response.body)],
    ["leaves", ({ call }) => call.leave()],
  ])("until the client %s", async (_what, finish) => {
    const asked = await ask({ sendTimeoutMs: Infinity });
    expect([asked.response.headers["content-length"], asked.server.heldBytes()]).toEqual([
      String(LARGE),
      64 * KiB,
    ]);
    await finish(asked);
    await asked.server.idle();
  });

  test.each([
    ["has read it", false, ({ answer }) => answer()],
    ["leaves", true, ({ response, leave }) => response.then(leave)],
  ])("and for a client that %s, signal.aborted is %s", async (_what, isAborted, finish) => {
    const signals = [];
    const server = await serveWeb(kind, { handle: ({ signal }, c) => signals.push(signal) && c.text(text) });
    const call = server.open({ method: "GET" });
    call.upload.end();
    await finish(call).then(server.idle);
    expect(signals[0].aborted).toBe(isAborted);
  });

  test("while a middleware is slow, which is no stall of the client's", async () => {
    const before = (_c, next) => next().then(() => sleep(250));
    const handle = (_scope, c) => c.text(text.slice(0, 300 * KiB));
    const server = await serveWeb(kind, { sendTimeoutMs: 100, before, handle });
    const call = server.open({ method: "GET" });
    call.upload.end();
    expect((await call.response).status).toBe(200);
    call.leave();
  });

  test("until a client that stops reading is cut off", async () => {
    const { server, response } = await ask({ sendTimeoutMs: 40 });
    await server.idle();
    expect(
      await buffer(response.body).then(
        ({ length }) => length,
        () => 0,
      ),
    ).toBeLessThan(LARGE);
  });
});

test.each([
  ["copied if they may be scratch memory", MiB, true],
  ["not copied if they are too many to be the scope's", MiB - 1, false],
])("on Hono, the bytes of a handler's own Response are %s", async (_what, scratchBytes, isCopied) => {
  const bytes = Buffer.alloc(MiB, 1);
  const before = (_c, next) => next().then(() => bytes.fill(2));
  const server = await serveWeb("HTTP/1", { scratchBytes, before, handle: () => new Response(bytes) });
  expect((await server.get()).body.equals(Buffer.alloc(MiB, isCopied ? 1 : 2))).toBe(true);
});

test("on Hono, an HTTP/2 client that does not read its socket is cut off from a large string", async () => {
  const handled = deferred();
  const handle = (_scope, c) => handled.resolve() ?? c.text("a".repeat(LARGE));
  const server = await serveWeb("HTTP/2", { sendTimeoutMs: 40, handle });
  const socket = connect(new URL(server.url).port, "127.0.0.1");
  const writeOnly = new Duplex({ read() {}, write: (bytes, _, done) => socket.write(bytes, done) });
  const settings = { initialWindowSize: 2 * LARGE };
  const session = connectHttp2(server.url, { createConnection: () => writeOnly, settings });
  onTestFinished(() => void [session.destroy(), socket.destroy()]);
  await once(session, "connect");
  session.setLocalWindowSize(2 * LARGE);
  session.request().on("error", () => {});
  await handled.promise;
  await expect.poll(server.heldBytes, { timeout: 10_000 }).toBe(0);
});

test("on Hono, each pipelined large string keeps its scope until it is sent", async () => {
  const held = [];
  const text = "a".repeat(300 * KiB);
  const go = deferred();
  async function handle({ body }, c) {
    c.env.outgoing.on("finish", () => held.push(server.heldBytes()));
    if (body.length === 0) await go.promise;
    return c.text(text);
  }
  const server = await serveWeb("HTTP/1", { scratchBytes: 100, handle });
  server
    .socket()
    .resume()
    .write(`${head(0)}${head(1)}a${head(2)}ab`);
  await server.holding(303).then(nextTurn);
  go.resolve();
  await server.idle();
  expect(held).toEqual([303, 203, 102]);
});

test("on Hono, many pipelined large strings cause no warning", async () => {
  const [warned, go] = [vi.fn(), deferred()];
  process.on("warning", warned);
  onTestFinished(() => process.off("warning", warned));
  const handle = async ({ body }, c) => c.text(body.length > 0 ? "a".repeat(300 * KiB) : await go.promise);
  const server = await serveWeb("HTTP/1", { scratchBytes: 1, handle });
  server
    .socket()
    .resume()
    .write(head(0) + `${head(1)}a`.repeat(12));
  await server.holding(25).then(nextTurn);
  go.resolve("first");
  await server.idle();
  expect(warned.mock.calls).toEqual([]);
});

test("on Hono, a large string that comes after an early answer does not wait for the next reply", async () => {
  const [go, next] = [deferred(), deferred()];
  async function before(c, handle) {
    if (c.req.method === "GET") return next.resolve() ?? new Response(new ReadableStream());
    void handle();
    return nextTurn().then(() => c.text("too late", 504));
  }
  const handle = () => go.promise.then(() => new Response("a".repeat(300 * KiB)));
  const server = await serveWeb("HTTP/1", { before, handle });
  const socket = server.socket();
  socket.write(head(0));
  await once(socket, "data");
  socket.write("GET / HTTP/1.1\r\nHost: test\r\n\r\n");
  await next.promise;
  go.resolve();
  await expect.poll(server.heldBytes, { timeout: 10_000 }).toBe(0);
});

test("on Hono, pipelined requests learn that their connection has closed", async () => {
  const pool = trackingPool(poolOf({ threads: 1 }));
  const warned = vi.fn();
  process.on("warning", warned);
  onTestFinished(() => process.off("warning", warned));
  const server = await serveWeb("HTTP/1", { pool, handle: (scope) => scope.pool.run(nap, 60_000) });
  const socket = server.socket();
  socket.write(`${head(3)}abc`.repeat(15));
  await until(() => pool.stats().pending === 15);
  socket.destroy();
  await server.idle();
  expect([pool.stats().failed, warned.mock.calls]).toEqual([15, []]);
});

test.each([0, 1])("on Hono, nothing is logged if the connection breaks after %d pieces", async (count) => {
  const logged = loggedErrors();
  const closed = deferred();
  function handle(_scope, { env: { incoming } }) {
    const breakOff = () => closed.resolve(once(incoming.socket.destroy(), "close"));
    if (count === 0) breakOff();
    async function* pieces() {
      yield Buffer.of(1);
      await nextTurn().then(breakOff);
      yield Buffer.of(2);
    }
    return new Response(ReadableStream.from(pieces()));
  }
  const server = await serveWeb("HTTP/1", { handle });
  server.socket().write(head(0));
  await closed.promise.then(server.idle).then(nextTurn).then(nextTurn);
  expect(logged).toEqual([]);
});

test("on Hono, a body that was drained after an early answer is not handled as if it were whole", async () => {
  const [handle, drained] = [vi.fn(), deferred()];
  const before = (c, next) => {
    drained.resolve(once(c.env.incoming, "end"));
    next();
    return c.text("too late", 504);
  };
  const server = await serveWeb("HTTP/1", { before, handle });
  const blocker = await server.memory.reserve("4 MiB");
  server
    .socket()
    .write("POST / HTTP/1.1\r\nHost: test\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n");
  await drained.promise;
  blocker.dispose();
  await server.idle();
  expect(handle).not.toHaveBeenCalled();
});

test("on Hono, a body that the platform has left in rawBody is read from there", async () => {
  const before = async ({ env: { incoming } }, next) =>
    next(Object.assign(incoming, { rawBody: await buffer(incoming) }));
  expect(String((await (await serveWeb("HTTP/1", { before })).post(Buffer.from("abc"))).body)).toBe("abc");
});
