import { once } from "node:events";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { crc32 } from "node:zlib";
import { requestBudget } from "allokit/http";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { deferred, range } from "../helpers.ts";
import { until } from "../workers/pools.ts";
import { answerTo, begin, bytesOf, KiB, MiB } from "./client.ts";
import { head, KINDS, serve } from "./servers.ts";

describe.each(KINDS)("on %s", (kind) => {
  test("forty paced uploads of 3 MiB all succeed under a cap of 16 MiB", async () => {
    const server = await serve(kind, {
      cap: { maxBytes: "16 MiB" },
      maxBodyBytes: "4 MiB",
      maxWaitMs: Infinity,
      handle: ({ body }) => String(crc32(body)),
    });
    const clients = range(40).map(() => server.declare(3 * MiB));
    await server.waiting(35);
    const uploads = clients.map(async (client, seed) => {
      const [body, answer] = [bytesOf(3 * MiB, seed), answerTo(client)];
      for (let start = 0; start < body.length; start += MiB / 2) {
        await new Promise((resolve) => client.write(body.subarray(start, start + MiB / 2), resolve));
        await sleep(2);
      }
      client.end();
      expect(await answer).toMatchObject({ status: 200, body: Buffer.from(String(crc32(body))) });
    });
    await Promise.all(uploads);
    expect(server.tracker.stats()).toMatchObject({ peakBytes: 15 * MiB, allocations: 40 });
  });

  test.each(["post", "postChunked"])("%s: a body up to exactly the limit arrives whole", async (how) => {
    const server = await serve(kind, { cap: { maxBytes: MiB }, scratchBytes: 0 });
    for (const size of [0, 1, 5000, 300_001, MiB]) {
      const { status, body } = await server[how](bytesOf(size));
      expect([size, status, body.equals(bytesOf(size))]).toEqual([size, 200, true]);
    }
  });

  test("it reserves the declared length, the limit if chunked, and nothing for no body", async () => {
    const server = await serve(kind, {
      scratchBytes: (bodyBytes) => 10 + 2 * bodyBytes,
      handle: ({ body }) => `${body.length} ${server.heldBytes()}`,
    });
    for (const [send, expected] of [
      [() => server.post(bytesOf(100)).then(({ body }) => String(body)), "100 310"],
      [() => server.postChunked(bytesOf(100)).then(({ body }) => String(body)), `100 ${3 * MiB + 10}`],
      [() => fetch(server.url).then((response) => response.text()), "0 10"],
    ]) {
      expect(await send()).toBe(expected);
      await server.idle();
    }
  });

  test("the body of a request that waits stays unread", async () => {
    const sockets = [];
    const server = await serve(kind, { before: ({ socket }) => sockets.push(socket), maxBodyBytes: "3 MiB" });
    const blocker = await server.memory.reserve("2 MiB");
    const answer = server.post(bytesOf(3 * MiB));
    await server.waiting(1);
    await vi.waitUntil(() => sockets[0].isPaused());
    expect(sockets[0].bytesRead).toBeLessThan(256 * KiB);
    blocker.dispose();
    expect((await answer).body.equals(bytesOf(3 * MiB))).toBe(true);
  });

  test("Expect: 100-continue is answered once, by Node", async () => {
    const socket = (await serve(kind)).socket();
    socket.write(head(3, "Expect: 100-continue\r\nConnection: close\r\n"));
    await once(socket, "readable");
    socket.write("abc");
    expect((await text(socket)).match(/HTTP\/1.1 \d+|abc$/g)).toEqual([
      "HTTP/1.1 100",
      "HTTP/1.1 200",
      "abc",
    ]);
  });

  test("with a checkContinue listener, the client is told to go on only once it is admitted", async () => {
    const server = await serve(kind);
    server.server.on("checkContinue", (...exchange) => server.server.emit("request", ...exchange));
    const blocker = await server.memory.reserve("4 MiB");
    const [small, huge] = [server.socket(), server.socket()];
    small.write(head(3, "Expect: 100-continue\r\nConnection: close\r\n"));
    await server.waiting(1);
    huge.write(head(2 ** 60, "Expect: 100-continue\r\n"));
    expect([await text(huge), small.bytesRead]).toEqual([expect.stringMatching(/^HTTP\/1.1 413 /), 0]);
    blocker.dispose();
    await once(small, "readable");
    small.write("abc");
    expect(await text(small)).toMatch(/^HTTP\/1.1 100 .*HTTP\/1.1 200 .*abc$/s);
  });

  test("pipelined requests take turns, and are answered in order with no warning", async () => {
    const warned = vi.fn();
    process.on("warning", warned);
    onTestFinished(() => process.off("warning", warned));
    const socket = (await serve(kind, { cap: { maxBytes: 10 }, scratchBytes: 0 })).socket();
    const bodies = range(30).map((index) => `<${100 + index}>`);
    socket.write(bodies.map((body) => head(5) + body).join("") + head(0, "Connection: close\r\n"));
    expect((await text(socket)).match(/<\d+>/g)).toEqual(bodies);
    expect(warned).not.toHaveBeenCalled();
  });

  test.each([0, 2])("pipelined requests leave room for number %d, which comes late", async (late) => {
    const [arrived, go] = [[], deferred()];
    const server = await serve(kind, {
      cap: { maxBytes: 15 },
      maxBodyBytes: 5,
      scratchBytes: 0,
      maxWaitMs: Infinity,
      before: () => arrived.push(0) === late + 1 && go.promise,
    });
    const socket = server.socket();
    const bodies = range(8).map((index) => `<${100 + index}>`);
    socket.write(bodies.map((body) => head(5) + body).join("") + head(0, "Connection: close\r\n"));
    await until(() => arrived.length === 9);
    expect(String((await server.post(Buffer.from("other"))).body)).toBe("other");
    go.resolve();
    expect((await text(socket)).match(/<\d+>/g)).toEqual(bodies);
  });

  test("a connection that is kept alive gathers no listeners", async () => {
    const counts = [];
    const server = await serve(kind, {
      maxBodyBytes: 1,
      before: ({ socket }) => counts.push(socket.listenerCount("close")),
    });
    const socket = server.socket().resume();
    for (const size of [1, 2, 1, 1]) {
      socket.write(head(size) + "a".repeat(size));
      await once(socket, "data");
      await server.idle();
    }
    expect(counts).toEqual(Array(4).fill(counts[0]));
  });

  test("a scope that outlives its response keeps its memory, and its signal stays quiet", async () => {
    const [closed, resume] = [deferred(), deferred()];
    const server = await serve(kind, {
      async handle({ signal }, request, response) {
        await once(response.end("accepted") && request.socket, "close");
        closed.resolve(signal);
        await resume.promise;
      },
    });
    await server.post(bytesOf(10));
    expect([(await closed.promise).aborted, server.heldBytes()]).toEqual([false, 64 * KiB + 10]);
    resume.resolve();
  });
});

test("pipelined requests leave room for the largest request of any budget on their cap", async () => {
  const [arrived, go] = [[], deferred()];
  const before = async (request, response) => {
    if (arrived.push(0) > 1) return;
    await go.promise;
    (await large(request, response)).dispose();
  };
  const server = await serve("node:http", {
    cap: { maxBytes: 100 },
    maxBodyBytes: 5,
    scratchBytes: 0,
    before,
  });
  const large = requestBudget({ memory: server.memory, maxBodyBytes: 0, scratchBytes: 100, maxWaitMs: 0 });
  const socket = server.socket();
  socket.write(`${head(0)}${head(1)}a${head(1, "Connection: close\r\n")}b`);
  await until(() => arrived.length === 3);
  go.resolve();
  expect((await text(socket)).match(/(?<=HTTP\/1.1 )\d+/g)).toEqual(["200", "200", "200"]);
});

test("a higher priority is admitted first, and a name shows in holders() and in the refusal", async () => {
  const order = [];
  const server = await serve("node:http", {
    cap: { maxBytes: 10 },
    scratchBytes: 0,
    optionsFor: ({ headers }) => ({ name: headers.name, priority: Number(headers.priority) }),
    handle: () => void order.push(...server.memory.holders().map(({ name, bytes }) => `${name} ${bytes}`)),
  });
  const post = (name, priority, bytes) =>
    answerTo(
      begin(server.url, "/", { headers: { name, priority, "content-length": bytes } }).end(bytesOf(bytes)),
    );
  const blocker = await server.memory.reserve(10);
  const answers = [];
  for (const [name, priority] of Object.entries({ low: -1, first: 0, high: 5, second: 0 })) {
    await server.waiting(answers.push(post(name, priority, 10)));
  }
  blocker.dispose();
  await Promise.all(answers);
  expect(order).toEqual(["high 10", "first 10", "second 10", "low 10"]);
  expect(String((await post("upload", 0, 11)).body)).toMatch(/whole budget \(request "upload"\)$/);
});
