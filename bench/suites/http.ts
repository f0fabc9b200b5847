import { fork } from "node:child_process";
import { once } from "node:events";
import { createServer, type RequestListener } from "node:http";
import type { AddressInfo } from "node:net";
import { getRequestListener } from "@hono/node-server";
import { cappedAllocator, formatBytes, freeListAllocator, heapAllocator } from "allokit";
import { requestBudget } from "allokit/http";
import express from "express";
import { type Handler, Hono } from "hono";
import multer from "multer";
import type { Job } from "../service/http-client.ts";
import { post, records, type Upload } from "../service/http-requests.ts";
import { median } from "../summary.ts";
import type { Setup, Workload } from "../workload.ts";

const KiB = 1024;
const MiB = 1024 * KiB;
const CONNECTIONS = 16;
const TURN_MS = 50;
const TURNS = 15;
const UPLOAD_BYTES = 16 * MiB;

/** Starts a server on loopback, and a client that runs jobs against it. A job gives its replies a second. */
async function start(listener: RequestListener) {
  const server = createServer({ keepAliveTimeout: 60_000 }, listener).listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  const script = new URL("../service/http-client.js", import.meta.url);
  const client = fork(script, { serialization: "advanced", timeout: 60_000 });
  client.on("exit", () => process.exit(1));
  return async (job: Omit<Job, "port">): Promise<number> => {
    client.send({ ...job, port });
    return (await once(client, "message"))[0];
  };
}

const onHono = (handler: Handler): RequestListener => getRequestListener(new Hono().all("/", handler).fetch);

/** The wiring of docs/http.md, with a cap that the load never fills. */
function roomyBudget() {
  const memory = cappedAllocator(freeListAllocator(new Uint8Array(64 * MiB)), { maxBytes: 32 * MiB });
  return requestBudget({ memory });
}

/**
 * Both servers are in one process and take short turns, because the speed of a shared machine changes from second
 * to second by more than admission costs. The first figure is the median ratio of a pair of turns.
 */
function speed(title: string, request: Buffer, reply: Buffer, plain: Handler, ours: () => Handler): Workload {
  const setup: Setup = async () => {
    const servers = [await start(onHono(plain)), await start(onHono(ours()))];
    // With a small body the cost is in the code, which the engine needs time to optimize.
    const warmupTurns = request.length < 64 * KiB ? 24 : 6;
    const rates: [number[], number[]] = [[], []];
    for (let turn = 0; turn < warmupTurns + TURNS; turn++) {
      for (const [index, run] of servers.entries()) {
        const rate = await run({ connections: CONNECTIONS, durationMs: TURN_MS, request, reply });
        if (turn >= warmupTurns) rates[index]?.push(rate);
      }
    }
    const [plainRates, ourRates] = rates;
    const ratio = median(ourRates.map((rate, turn) => rate / (plainRates[turn] as number)));
    return { figures: { "× plain Hono": ratio, "requests/s": median(ourRates) } };
  };
  return { title, contenders: { "admit.fetch": setup } };
}

/** The handler does no work, so this is the worst case for admission. */
function echo(bytes: number): Workload {
  const body = Buffer.alloc(bytes, "0123456789abcdefg");
  const init = { headers: { "content-type": "application/octet-stream" } };
  return speed(
    `Hono echoes ${formatBytes(bytes)}`,
    post(body),
    body,
    async (c) => new Response(new Uint8Array(await c.req.raw.arrayBuffer()), init),
    () => {
      const admit = roomyBudget();
      return (c) => admit.fetch(c.req.raw, (scope) => scope.respond(scope.body));
    },
  );
}

function countRecords(): Workload {
  const body = records(KiB);
  return speed(
    "Hono parses 1 KiB of JSON",
    post(body, "application/json"),
    Buffer.from(JSON.stringify({ count: JSON.parse(String(body)).length })),
    async (c) => c.json({ count: (await c.req.json()).length }),
    () => {
      const admit = roomyBudget();
      return (c) => admit.fetch(c.req.raw, ({ body }) => c.json({ count: JSON.parse(String(body)).length }));
    },
  );
}

const unreadBudget = () =>
  requestBudget({ memory: cappedAllocator(heapAllocator(), {}), maxBodyBytes: "1 GiB", readBody: false });

function behindExpress(parser: () => express.RequestHandler): () => RequestListener {
  return () => {
    const admit = unreadBudget();
    const reserve: express.RequestHandler = async (request, response, next) => {
      using _scope = await admit(request, response);
      next();
    };
    return express().post("/", reserve, parser(), (_request, response) => void response.end("ok"));
  };
}

function behindHono(parse: (request: Request) => Promise<unknown>): () => RequestListener {
  return () => {
    const admit = unreadBudget();
    return onHono((c) => admit.fetch(c.req.raw, () => parse(c.req.raw).then(() => c.text("ok"))));
  };
}

/** How far one upload raises the server's resident memory, garbage included, as a multiple of its length. */
function factorOf(listener: () => RequestListener, kind: Upload["kind"]): Setup {
  return async () => {
    const run = await start(listener());
    const upload = (bytes: number) =>
      run({ connections: 1, durationMs: 0, request: { kind, bytes }, reply: Buffer.from("ok") });
    await upload(KiB);
    const before = process.memoryUsage.rss();
    await upload(UPLOAD_BYTES);
    return { figures: { "× the body": (process.resourceUsage().maxRSS * KiB - before) / UPLOAD_BYTES } };
  };
}

const withMulter = behindExpress(() => multer().single("file"));
const withExpressJson = behindExpress(() => express.json({ limit: "1gb" }));
const withFormData = behindHono(async (request) =>
  ((await request.formData()).get("file") as Blob).arrayBuffer(),
);
const withJson = behindHono((request) => request.json());

/** What `admit.fetch` costs, and how much memory the usual parsers take behind `readBody: false`. */
export const workloads: Workload[] = [
  countRecords(),
  ...[KiB, 300 * KiB, MiB].map(echo),
  {
    title: `a parser's memory, for one body of ${formatBytes(UPLOAD_BYTES)}`,
    contenders: {
      multer: factorOf(withMulter, "multipart"),
      "formData()": factorOf(withFormData, "multipart"),
      "express.json(), records": factorOf(withExpressJson, "records"),
      "json(), records": factorOf(withJson, "records"),
      "express.json(), empty objects": factorOf(withExpressJson, "empty objects"),
    },
  },
];
