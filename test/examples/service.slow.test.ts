import { once } from "node:events";
import { Writable } from "node:stream";
import { buffer, text } from "node:stream/consumers";
import { inlinePool } from "allokit";
import { describe, expect, test } from "vitest";
import { jsonLines } from "../../build/examples/service/json-lines.js";
import { startService } from "../../build/examples/service/service.js";
import { wiring } from "../../build/examples/service/wiring.js";
import { range, rejectionOf } from "../helpers.ts";
import { answerTo, begin, bytesOf, KiB, lengthOf, MiB } from "../http/client.ts";
import { occupy, poolOf, until } from "../workers/pools.ts";
import { head, serve, shifted } from "./service-client.ts";

const live = (service, bytes) => until(async () => (await service.stats()).memory.liveBytes === bytes);
const pending = (service, tasks) => until(async () => (await service.stats()).pool.pending === tasks);
const errorOf = ({ status, body }) => [status, JSON.parse(body).error];

/** A service whose one thread is taken until `release()`. */
async function serveBusy(limits) {
  const workers = poolOf({ threads: 1 });
  const change = (builder) => builder.override("workers", () => workers);
  const service = await serve({ ...limits, change });
  const { started, release } = occupy(workers);
  await started();
  return { ...service, release };
}

test.each(["post", "postChunked"])(
  "%s: bodies up to exactly the cap are ciphered and audited",
  async (how) => {
    const service = await serve({ memoryBytes: MiB });
    const sizes = [0, 1, 63, 5000, 300_001, MiB];
    for (const size of sizes) {
      const { status, body } = await service[how](bytesOf(size), 251);
      expect([size, status, body.equals(shifted(bytesOf(size), 251))]).toEqual([size, 200, true]);
      await live(service, 0);
    }
    expect(service.audited.map(({ bytes }) => bytes)).toEqual(sizes);
    const { memory, pool, audit } = await service.stats();
    expect([memory.peakBytes, pool.tasks, audit.messages]).toEqual([MiB, 6, 6]);
  },
);

test("concurrent requests of any size get their own bytes, all out of one shared buffer", async () => {
  const buffers = new Set();
  const spy = (pool) => ({
    ...pool,
    run: (task, input, options) => buffers.add(input.block.buffer) && pool.run(task, input, options),
  });
  const service = await serve({ change: (builder) => builder.decorate("workers", spy) });
  const lanes = range(8).map(async (lane) => {
    for (const seed of range(6).map((round) => round * 8 + lane)) {
      const sent = bytesOf(1 + seed * 4001, seed);
      const { body } = await service[seed % 3 === 0 ? "postChunked" : "post"](sent, seed);
      expect(body.equals(shifted(sent, seed))).toBe(true);
    }
  });
  await Promise.all(lanes);
  expect([...buffers].map((buffer) => buffer instanceof SharedArrayBuffer)).toEqual([true]);
});

describe("refusals", () => {
  test("a bad offset gets 400, and a wrong path or method 404 or 405", async () => {
    const service = await serve();
    for (const query of [
      "",
      "?offset=",
      "?offset=256",
      "?offset=-1",
      "?offset=1.5",
      "?offset=1&offset=2",
      "?offset=%",
    ])
      expect(errorOf(await service.send(`/cipher${query}`, "a")), query).toEqual([
        400,
        expect.stringMatching(/offset/),
      ]);
    expect((await service.send("//", "a")).status).toBe(404);
    expect(await service.send("/stats", "a")).toMatchObject({ status: 405, headers: { allow: "GET" } });
    expect((await service.stats()).memory.totalBytes).toBe(0);
  });

  test.each(["post", "postChunked"])("%s: a body over the cap gets 413", async (how) => {
    const service = await serve();
    for (const size of [MiB + 1, 8 * MiB])
      expect(errorOf(await service[how](Buffer.alloc(size)))).toEqual([
        413,
        "the body is over the limit of 1 MiB",
      ]);
    const { memory } = await service.stats();
    expect([memory.liveBytes, memory.peakBytes <= MiB, service.audited]).toEqual([0, true, []]);
  });

  test("a client that reads only once it has sent everything still gets its 413", async () => {
    const socket = (await serve()).socket();
    socket.write(head(32 * MiB, "Connection: close\r\n"));
    expect(await new Promise((resolve) => socket.write(Buffer.alloc(32 * MiB), resolve))).toBeFalsy();
    expect(await text(socket)).toMatch(/^HTTP\/1.1 413 /);
  });

  test("the connection serves on after a chunked body was refused", async () => {
    const socket = (await serve({ bodyBytes: KiB })).socket();
    socket.write("POST /cipher?offset=1 HTTP/1.1\r\nHost: test\r\nTransfer-Encoding: chunked\r\n\r\n");
    socket.write(`800\r\n${"a".repeat(2 * KiB)}\r\n0\r\n\r\n${head(3, "Connection: close\r\n")}HAL`);
    expect(await text(socket)).toMatch(/^HTTP\/1.1 413 .*HTTP\/1.1 200 .*IBM$/s);
  });

  test("a client that asks first is told to go on only if its body fits", async () => {
    const service = await serve();
    const [small, huge] = [service.socket(), service.socket()];
    huge.write(head(2 ** 60, "Expect: 100-continue\r\n"));
    expect(await text(huge)).toMatch(/^HTTP\/1.1 413 /);
    small.write(head(3, "Expect: 100-continue\r\nConnection: close\r\n"));
    await once(small, "readable");
    small.write("HAL");
    expect(await text(small)).toMatch(/^HTTP\/1.1 100 .*HTTP\/1.1 200 .*IBM$/s);
  });

  test.each([400, 404])(
    "a client that reads only once it has sent everything still gets its %d",
    async (status) => {
      const socket = (await serve()).socket();
      socket.write(
        head(32 * MiB, "Connection: close\r\n").replace(status === 400 ? "offset" : "cipher", "x"),
      );
      expect(await new Promise((resolve) => socket.write(Buffer.alloc(32 * MiB), resolve))).toBeFalsy();
      expect(await text(socket)).toMatch(`HTTP/1.1 ${status} `);
    },
  );

  test("under a full process budget requests wait, and finish after the one that filled it", async () => {
    const service = await serve({ memoryBytes: MiB + 100 * KiB });
    const admitted = service.declare(MiB);
    await live(service, MiB);
    const waiting = ["post", "postChunked"].map((how) => service[how](bytesOf(200 * KiB)));
    await until(async () => (await service.stats()).memory.waiting === 2);
    const answers = await Promise.all([answerTo(admitted.end(bytesOf(MiB))), ...waiting]);
    expect(answers.map(({ status }) => status)).toEqual([200, 200, 200]);
  });

  test("a request that has waited for the whole timeout gets 503", async () => {
    const service = await serveBusy({ memoryBytes: MiB, timeoutMs: 1000 });
    const admitted = service.post(bytesOf(MiB));
    await pending(service, 1);
    const answer = await service.post(bytesOf(10));
    expect([answer.status, answer.headers["retry-after"]]).toEqual([503, "1"]);
    await service.release();
    expect((await admitted).status).toBe(200);
  });

  test("a full queue gets 503", async () => {
    const service = await serveBusy({ queue: 1 });
    const admitted = [service.post(bytesOf(10)), service.post(bytesOf(10))];
    await pending(service, 2);
    const answer = await service.post(bytesOf(10));
    expect([...errorOf(answer), answer.headers["retry-after"]]).toEqual([
      503,
      "the queue budget is full",
      "1",
    ]);
    await service.release();
    expect((await Promise.all(admitted)).map(({ status }) => status)).toEqual([200, 200]);
  });

  test("a failed audit is a 500 that is logged, and withholds the result", async () => {
    const failure = new Error("secret detail");
    const service = await serve({
      change: (builder) => builder.override("auditLog", () => () => Promise.reject(failure)),
    });
    expect(errorOf(await service.post(bytesOf(10)))).toEqual([500, "the service failed; see its log"]);
    expect(service.errors.splice(0)).toEqual([failure]);
  });
});

describe("a client that goes", () => {
  test("in the middle of its body frees its memory", async () => {
    const service = await serve();
    const client = service.declare(MiB);
    client.write(bytesOf(1000));
    await live(service, MiB);
    client.destroy();
    await live(service, 0);
    expect((await service.stats()).pool.tasks).toBe(0);
  });

  test("cancels its tasks, those of pipelined requests too", async () => {
    const service = await serveBusy();
    const socket = service.socket();
    socket.write(`${head(3)}abc`.repeat(20));
    await pending(service, 20);
    socket.destroy();
    await live(service, 0);
    expect([(await service.stats()).pool, service.audited]).toMatchObject([{ pending: 0, failed: 20 }, []]);
  });

  test("silent is cut off after the timeout", async () => {
    const service = await serve({ timeoutMs: 300 });
    const socket = service.socket();
    socket.write(head(1000));
    const [answer] = await Promise.all([text(socket), once(service.socket().resume(), "close")]);
    expect(answer).toMatch(/^HTTP\/1.1 408 /);
    expect((await service.stop()).memory).toMatchObject({ peakBytes: 1000, liveBytes: 0 });
  });
});

describe("a response too large for the socket's buffers", () => {
  const SIZE = 24 * MiB;

  async function unread() {
    const service = await serve({ bodyBytes: SIZE, memoryBytes: 2 * SIZE });
    const options = { headers: { ...lengthOf(SIZE).headers, connection: "keep-alive" } };
    const [response] = await once(
      begin(service.url, "/cipher?offset=1", options).end(bytesOf(SIZE)),
      "response",
    );
    return { service, response };
  }

  test("keeps its memory until it is written, even through a shutdown", async () => {
    const { service, response } = await unread();
    expect((await service.stats()).memory.liveBytes).toBe(SIZE);
    expect((await service.post(bytesOf(SIZE, 100))).status).toBe(200);
    const stopped = service.stop();
    expect((await buffer(response)).equals(bytesOf(SIZE, 1))).toBe(true);
    expect((await stopped).memory.liveBytes).toBe(0);
  });

  test("frees its memory when the client goes", async () => {
    const { service, response } = await unread();
    response.destroy();
    await live(service, 0);
    expect((await service.stats()).memory.peakBytes).toBe(SIZE);
  });
});

describe("stopping", () => {
  test("cuts off a request that never ends, says so, and leaks nothing", async () => {
    const stalled = () => jsonLines(new Writable({ write() {} }));
    const service = await serve({
      timeoutMs: 1000,
      // On a loaded machine, a thread could take longer to start than the service keeps a silent connection.
      change: (builder) => builder.override("auditLog", stalled).override("workers", () => inlinePool()),
    });
    service.declare(3).end("abc");
    await until(async () => (await service.stats()).audit.pending === 1);
    expect((await service.stop()).memory.liveBytes).toBe(0);
    expect(service.errors.splice(0)).toMatchObject([{ message: expect.stringMatching(/^cut off.*: 1$/) }]);
  });

  test("rejects if something leaked", async () => {
    const leak = (memory) => memory.alloc(Uint8Array, 8) && memory;
    const builder = wiring({ bodyBytes: 8, memoryBytes: 8, threads: 1, queue: 0 }, async () => {});
    const service = await startService(builder.decorate("memory", leak), {
      port: 0,
      timeoutMs: 1000,
      onError() {},
    });
    expect((await rejectionOf(service.stop())).code).toBe("ERR_LEAK");
  });
});

test("a fault in the wiring stops the service from starting", async () => {
  const change = (builder) => builder.override("pool", ({ threads }) => threads);
  expect((await rejectionOf(serve({ change }))).message).toMatch(
    /1 fault\n {2}pool → threads: not registered$/,
  );
});
