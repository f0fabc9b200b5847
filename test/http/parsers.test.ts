// Budgets with { readBody: false }, in front of the parsers that people use.
import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { promisify } from "node:util";
import { crc32 } from "node:zlib";
import express from "express";
import express4 from "express4";
import multer from "multer";
import { describe, expect, onTestFinished, test } from "vitest";
import { range } from "../helpers.ts";
import { until } from "../workers/pools.ts";
import { bytesOf, KiB, posterTo } from "./client.ts";
import { budgeted, head } from "./servers.ts";
import { callsWith, http1Client, serveWeb, WEB_KINDS } from "./web.ts";

const OPTIONS = { readBody: false, scratchBytes: (length) => 2 * length };
const FORM = { "content-type": "multipart/form-data; boundary=edge" };
const JSON_TYPE = { "content-type": "application/json" };
const FORM_HEAD = '--edge\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n';
const formOf = (file) => Buffer.concat([Buffer.from(FORM_HEAD), file, Buffer.from("\r\n--edge--\r\n")]);

/** Uploads twenty files under a cap that holds two, and checks the sum that the server gives for each. */
async function uploadMany(start) {
  const files = range(20).map((seed) => bytesOf(100 * KiB, seed));
  const maxBytes = 2 * 3 * formOf(files[0]).length;
  const server = await start({ cap: { maxBytes }, maxWaitMs: Infinity });
  const blocker = await server.memory.reserve(maxBytes);
  const answers = Promise.all(files.map((file) => server.post(formOf(file), FORM)));
  await server.waiting(20);
  blocker.dispose();
  expect(server.memory.reservations()).toEqual({ reservedBytes: maxBytes, waiting: 18 });
  expect((await answers).map(({ body }) => String(body))).toEqual(files.map((file) => String(crc32(file))));
}

describe.each([
  ["Express 5", express],
  ["Express 4", express4],
])("on %s", (_name, framework) => {
  const parsers = [multer().single("file"), framework.json()];
  const answer = (request, response) =>
    response.json(request.file ? crc32(request.file.buffer) : request.body);

  const WIRINGS = {
    "as a middleware": ({ admit }) => [
      (request, response, next) => admit(request, response).then((scope) => next(scope.dispose()), next),
      ...parsers,
      answer,
    ],
    "around the parser": ({ admit }) =>
      async function route(request, response, next) {
        try {
          using _scope = await admit(request, response);
          for (const parser of parsers) await promisify(parser)(request, response);
          answer(request, response);
        } catch (error) {
          next(error);
        }
      },
  };

  describe.each(Object.keys(WIRINGS))("%s", (wiring) => {
    async function start(options) {
      const budget = budgeted({ ...OPTIONS, ...options });
      const server = createServer(framework().set("env", "test").all("/", WIRINGS[wiring](budget)));
      onTestFinished(() => budget.idle(server.close().closeAllConnections()));
      await once(server.listen(0, "127.0.0.1"), "listening");
      const url = `http://127.0.0.1:${server.address().port}`;
      return { ...budget, ...callsWith(http1Client(url)), server, socket: posterTo(url, "/").socket };
    }

    test("multer reads each upload when its turn comes", () => uploadMany(start));

    test("express.json() reads the body, and one of undeclared length gets 411", async () => {
      const server = await start({ maxBodyBytes: 7 });
      expect(String((await server.post(Buffer.from('{"a":1}'), JSON_TYPE)).body)).toBe('{"a":1}');
      const others = [server.postChunked("{}"), server.post(bytesOf(8)), server.get()];
      expect((await Promise.all(others)).map(({ status }) => status)).toEqual([411, 413, 200]);
    });

    describe.each([
      ["multer", FORM, FORM_HEAD],
      ["express.json()", JSON_TYPE, "["],
    ])("nothing stays held when %s reads from", (_parser, headers, firstBytes) => {
      test("a client that stalls, which is cut off", async () => {
        const call = (await start({ bodyTimeoutMs: 10 })).open({ length: KiB, headers });
        call.upload.write(firstBytes);
        await expect(call.response).rejects.toMatchObject({ code: "ECONNRESET" });
      });

      test.each([false, true])("a client that leaves (answered first: %s)", async (isAnswered) => {
        const { server, open, holding, idle } = await start({ bodyTimeoutMs: Infinity });
        const call = open({ length: KiB, headers: { ...headers, connection: "keep-alive" } });
        call.upload.write(firstBytes);
        const [request, response] = await once(server, "request");
        await Promise.all([holding(3 * KiB), until(() => request.readableDidRead)]);
        if (isAnswered) await call.response.then(response.end());
        call.leave();
        await idle();
      });
    });

    test("a client that asks first is told to go on once it is admitted", async () => {
      const { server, socket: dial } = await start();
      server.on("checkContinue", (...exchange) => server.emit("request", ...exchange));
      const socket = dial();
      socket.write(
        head(3, "Content-Type: application/json\r\nExpect: 100-continue\r\nConnection: close\r\n"),
      );
      await once(socket, "readable");
      socket.write("[1]");
      expect(await text(socket)).toMatch(/^HTTP\/1.1 100 .*HTTP\/1.1 200 .*\[1]$/s);
    });
  });
});

const sumOfFile = async (_scope, c) =>
  c.json(crc32(Buffer.from(await (await c.req.formData()).get("file").arrayBuffer())));

describe.each(WEB_KINDS)("Hono on %s", (kind) => {
  test("formData() reads each upload when its turn comes", () =>
    uploadMany((options) => serveWeb(kind, { ...OPTIONS, ...options, handle: sumOfFile })));

  test("scope.body is empty, and a body of undeclared length gets 411", async () => {
    const server = await serveWeb(kind, {
      ...OPTIONS,
      handle: async ({ body }, c) => c.json([body.length, await c.req.text()]),
    });
    expect(String((await server.post(Buffer.from("abc"))).body)).toBe('[0,"abc"]');
    expect([(await server.postChunked("abc")).status, (await server.get()).status]).toEqual([411, 200]);
  });
});

describe.each(["HTTP/1", "HTTP/2"])("Hono on %s holds nothing for a client", (kind) => {
  describe.each([
    ["formData()", sumOfFile],
    ["json()", async (_scope, c) => c.json(await c.req.json())],
    ["a stream", async (_scope, c) => c.json(await new Response(c.req.raw.body).json())],
  ])("that %s reads from", (_parser, handle) => {
    test("and that stalls", async () => {
      const server = await serveWeb(kind, { ...OPTIONS, bodyTimeoutMs: 10, handle });
      const call = server.open({ length: KiB, headers: FORM });
      call.upload.write(FORM_HEAD);
      const outcome = await call.response.then(
        ({ status }) => status,
        ({ code }) => code,
      );
      await server.idle();
      expect([outcome, server.errors]).toEqual([kind === "HTTP/2" ? 408 : "ECONNRESET", []]);
    });

    test("and that leaves", async () => {
      const server = await serveWeb(kind, { ...OPTIONS, bodyTimeoutMs: Infinity, handle });
      const call = server.open({ length: KiB, headers: FORM });
      call.upload.write(FORM_HEAD);
      await server.holding(3 * KiB);
      call.leave();
      await server.idle();
      expect(server.errors).toEqual([]);
    });
  });

  test("that leaves after its whole body, and the handler's own error is not hidden", async () => {
    const failure = new SyntaxError("broken");
    async function handle({ signal }, c) {
      await c.req.json();
      const aborted = new Promise((resolve) => signal.addEventListener("abort", resolve));
      call.leave();
      throw await aborted.then(() => failure);
    }
    const server = await serveWeb(kind, { ...OPTIONS, handle });
    const call = server.open({ length: 2 });
    call.upload.end("{}");
    await expect.poll(() => server.errors, { timeout: 20_000 }).toEqual([failure]);
  });
});

test("on Hono, a handler's own error is not hidden if it parses a whole body after its client has left", async () => {
  const failure = new Error("broken");
  async function handle({ signal }, c) {
    call.leave();
    await once(signal, "abort");
    await c.req.json();
    throw failure;
  }
  const before = (c, next) => until(() => c.env.incoming.complete).then(next);
  const server = await serveWeb("HTTP/1", { ...OPTIONS, before, handle });
  const call = server.open({ length: 2 });
  call.upload.end("{}");
  await expect.poll(() => server.errors, { timeout: 10_000 }).toEqual([failure]);
});
