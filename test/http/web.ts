// Hono on each kind of server, and one client that speaks to all of them.
import { once } from "node:events";
import { createServer, request as httpRequest } from "node:http";
import { connect, constants, createServer as createHttp2Server } from "node:http2";
import { PassThrough, Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { getRequestListener } from "@hono/node-server";
import { Hono } from "hono";
import { onTestFinished } from "vitest";
import { posterTo } from "./client.ts";
import { budgeted } from "./servers.ts";

const ignore = () => {};

/**
 * Each client starts a request. It returns the stream to write the body to, a way to leave, and a promise of
 * the response, whose `body` is a Node stream.
 */
export function http1Client(url) {
  return ({ method, path, headers }) => {
    const upload = httpRequest(url + path, { method, headers, agent: false }).on("error", ignore);
    upload.flushHeaders();
    const response = once(upload, "response").then(([body]) => ({
      status: body.statusCode,
      statusText: body.statusMessage,
      headers: body.headers,
      body: body.on("error", ignore),
    }));
    return { upload, response, leave: () => upload.destroy() };
  };
}

export function http2Client(url) {
  const session = connect(url, { maxSessionMemory: 1000 }).on("error", ignore);
  onTestFinished(() => session.destroy());
  return ({ method, path, headers }) => {
    const controller = new AbortController();
    const upload = session.request(
      { ":method": method, ":path": path, ...headers },
      { signal: controller.signal },
    );
    const response = new Promise((resolve, reject) => {
      upload.on("response", (headers) => resolve({ status: headers[":status"], headers, body: upload }));
      upload.on("error", reject).on("close", () => reject(new Error("The stream closed")));
    });
    // `close` would first end the body, as if it were whole.
    return { upload, response, leave: () => controller.abort(constants.NGHTTP2_CANCEL) };
  };
}

function directClient(app) {
  return ({ method, path, headers }) => {
    const [upload, controller] = [new PassThrough().on("error", ignore), new AbortController()];
    const body = method === "GET" || method === "HEAD" ? undefined : ReadableStream.from(upload);
    const init = { method, headers, body, duplex: "half", signal: controller.signal };
    const response = Promise.resolve(app.request(path, init)).then(({ status, headers, body }) => ({
      status,
      headers: Object.fromEntries(headers),
      body: Readable.from(body ?? [], { objectMode: false }).on("error", ignore),
    }));
    return { upload, response, leave: () => controller.abort() };
  };
}

async function listen(server) {
  onTestFinished(() => void [server.close(), server.closeAllConnections?.()]);
  await once(server.listen(0, "127.0.0.1"), "listening");
  return `http://127.0.0.1:${server.address().port}`;
}

async function overHttp1(fetch) {
  const url = await listen(createServer(getRequestListener(fetch)));
  return { start: http1Client(url), socket: posterTo(url, "/").socket };
}

const SERVERS = {
  "HTTP/1": (app) => overHttp1(app.fetch),
  "HTTP/2": async (app) => {
    const url = await listen(createHttp2Server({ maxSessionMemory: 1000 }, getRequestListener(app.fetch)));
    return { start: http2Client(url), url };
  },
  // As a framework on top of the server does. Only the standard interface is left.
  "HTTP/1 with a copied Request": (app) =>
    overHttp1((request) => app.fetch(new Request(request, { signal: request.signal }))),
  "app.request()": (app) => ({ start: directClient(app) }),
};

export const WEB_KINDS = Object.keys(SERVERS);

/** The ways to send a request with a client's `start`. */
export function callsWith(start) {
  const open = ({ method = "POST", path = "/", length, headers } = {}) => {
    const call = start({
      method,
      path,
      headers: { ...(length !== undefined && { "content-length": length }), ...headers },
    });
    call.response.catch(ignore);
    const answer = async () => {
      const { body, ...rest } = await call.response;
      return { ...rest, body: await buffer(body) };
    };
    return { ...call, answer };
  };
  const send = (options, body) => {
    const call = open(options);
    call.upload.end(body);
    return call.answer();
  };
  return {
    open,
    send,
    get: () => send({ method: "GET" }),
    post: (body, headers) => send({ length: body.length, headers }, body),
    postChunked: (body) => send({}, body),
  };
}

/** Starts a Hono app whose one route runs `handle` under a budget. When the test ends, it must hold nothing. */
export async function serveWeb(
  kind,
  { handle = (scope) => scope.respond(scope.body), before, optionsFor, ...options } = {},
) {
  const budget = budgeted(options);
  const app = new Hono().onError((error, c) => budget.errors.push(error) && c.text(error.message, 500));
  if (before) app.use(before);
  app.all("*", (c) => budget.admit.fetch(c.req.raw, (scope) => handle(scope, c), optionsFor?.(c)));
  onTestFinished(budget.idle);
  const { start, ...rest } = await SERVERS[kind](app);
  return { ...budget, ...callsWith(start), ...rest };
}
