import { once } from "node:events";
import { createServer } from "node:http";
import { cappedAllocator, heapAllocator, trackingAllocator } from "allokit";
import { requestBudget } from "allokit/http";
import express from "express";
import express4 from "express4";
import fastify from "fastify";
import { onTestFinished } from "vitest";
import { until } from "../workers/pools.ts";
import { headOf, MiB, posterTo } from "./client.ts";

export const head = headOf("/");

/** A Fastify app that leaves every body to its handler. */
export function fastifyWith(route) {
  const app = fastify();
  app.removeAllContentTypeParsers();
  app.addContentTypeParser("*", (_request, _payload, done) => done(null));
  return app.all("/", (request, reply) => route(request.raw, reply.raw));
}

/** Each makes a server that sends what `route` returns, and leaves a failure to the framework. */
const SERVERS = {
  "node:http": (route) =>
    createServer((request, response) =>
      route(request, response).then(
        (reply) => response.end(reply),
        (error) =>
          response.headersSent
            ? response.destroy()
            : response.writeHead(error.statusCode ?? 500, error.headers).end(error.message),
      ),
    ),
  Express: (route) =>
    createServer(
      express()
        .set("env", "test")
        .all("/", async (request, response) => response.end(await route(request, response))),
    ),
  // It does not catch a rejection, so the route passes it on.
  "Express 4": (route) =>
    createServer(
      express4()
        .set("env", "test")
        .all("/", (request, response, next) =>
          route(request, response).then((reply) => response.end(reply), next),
        ),
    ),
  Fastify: async (route) => (await fastifyWith(route).ready()).server,
};

export const ALL_KINDS = Object.keys(SERVERS);
export const KINDS = ALL_KINDS.filter((kind) => kind !== "Express 4");

/** A budget, and a route that holds a scope of it while `handle` runs. */
export function budgeted({ handle = ({ body }) => body, before, root, cap, optionsFor, ...options } = {}) {
  const tracker = trackingAllocator(root ?? heapAllocator());
  const memory = cappedAllocator(tracker, { maxBytes: 4 * MiB, ...cap });
  const { remainingBytes } = memory.stats();
  const admit = requestBudget({ memory, ...options });
  const errors = [];
  async function route(request, response) {
    try {
      if (before) await before(request, response);
      using scope = await admit(request, response, optionsFor?.(request));
      return await handle(scope, request, response);
    } catch (error) {
      errors.push(error);
      throw error;
    }
  }
  const heldBytes = () => remainingBytes - memory.stats().remainingBytes;
  const waiting = (count) => until(() => memory.reservations().waiting === count);
  const holding = (bytes) => until(() => heldBytes() === bytes);
  const idle = () =>
    until(() => heldBytes() + memory.reservations().waiting + tracker.stats().liveBlocks === 0);
  return { route, admit, memory, tracker, errors, heldBytes, waiting, holding, idle };
}

/** Starts a server on loopback. When the test ends, it must hold nothing. */
export async function serve(kind, options) {
  const budget = budgeted(options);
  const server = await SERVERS[kind](budget.route);
  onTestFinished(async () => {
    server.close().closeAllConnections();
    await budget.idle();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const url = `http://127.0.0.1:${server.address().port}`;
  return { ...budget, ...posterTo(url, "/"), server, url };
}
