// Routes for Express 5, which all share one cap of 64 MiB or more.
import { pipeline } from "node:stream/promises";
import { type MemoryCap, OutOfMemoryError, type ThreadPool } from "allokit";
import { requestBudget } from "allokit/http";
import express, { type Express, type RequestHandler } from "express";
import multer from "multer";
import { countItems } from "./tasks.ts";

/** Middleware that reserves a body's length, and `factor` times as much for the parser that follows. */
function reserve(memory: MemoryCap, maxBodyBytes: string, factor: number): RequestHandler {
  const admit = requestBudget({ memory, readBody: false, maxBodyBytes, scratchBytes: (n) => factor * n });
  return (request, response, next) =>
    admit(request, response).then((scope) => {
      // The reservation still lasts until the response is sent, or the client leaves.
      scope.dispose();
      next();
    }, next);
}

/** Streams the body back three times. Node keeps each chunk until it is sent, so none may be overwritten. */
function repeat(memory: MemoryCap): RequestHandler {
  const admit = requestBudget({ memory });
  return async (request, response) => {
    using scope = await admit(request, response);
    // The whole stream is awaited inside the scope.
    await pipeline([scope.body, scope.body, scope.body], response).catch((error) => {
      if (!scope.signal.aborted) throw error;
    });
  };
}

/** Parses the body in a process. If that takes too much memory, the process is stopped and the server goes on. */
function parseApart(memory: MemoryCap, processes: ThreadPool): RequestHandler {
  const admit = requestBudget({ memory, pool: processes, maxBodyBytes: "32 MiB" });
  return async (request, response) => {
    using scope = await admit(request, response);
    try {
      response.send(`${await scope.pool.run(countItems, scope.body, { maxMemoryBytes: "64 MiB" })} items`);
    } catch (error) {
      if (error instanceof OutOfMemoryError) response.status(413).send("Too large");
      else if (error instanceof SyntaxError) response.status(400).send("Send a JSON array");
      else throw error;
    }
  };
}

/** `processes` is a `processPool`. That cannot share memory, so `memory` must not be shared. */
export function expressRecipes(memory: MemoryCap, processes: ThreadPool): Express {
  // The client chooses the shape of its JSON, so that route reserves for the worst: 40 times the body.
  // The length of a compressed body says nothing about its size in memory.
  const json = express.json({ limit: "1mb", inflate: false });
  return express()
    .post("/upload", reserve(memory, "8 MiB", 2), multer().single("file"), (request, response) => {
      if (request.file === undefined) response.status(400).send("Send a file");
      else response.send(`${request.file.size} bytes`);
    })
    .post("/json", reserve(memory, "1 MiB", 40), json, (request, response) => {
      if (Array.isArray(request.body)) response.send(`${request.body.length} items`);
      else response.status(400).send("Send a JSON array");
    })
    .post("/repeat", repeat(memory))
    .post("/untrusted", parseApart(memory, processes));
}
