// Routes for Hono, which all share one cap of 64 MiB or more.
import { ReadableStream } from "node:stream/web";
import { createGunzip } from "node:zlib";
import { type MemoryCap, OutOfMemoryError, readAll, type ThreadPool } from "allokit";
import { requestBudget } from "allokit/http";
import { type Handler, Hono } from "hono";
import { invert } from "./tasks.ts";

/** Reserves for the copies that `formData()` makes, and leaves the body to it. */
function upload(memory: MemoryCap): Handler {
  const admit = requestBudget({ memory, readBody: false, maxBodyBytes: "8 MiB", scratchBytes: (n) => 6 * n });
  return (c) =>
    admit.fetch(c.req.raw, async () => {
      const file = (await c.req.formData()).get("file");
      return file instanceof Blob ? c.text(`${file.size} bytes`) : c.text("Send a file", 400);
    });
}

/** Inflates into the scope's allocator. So a body that inflates past `scratchBytes` is refused, however small it was. */
function gunzip(memory: MemoryCap): Handler {
  const admit = requestBudget({ memory, scratchBytes: "8 MiB" });
  return (c) =>
    admit.fetch(c.req.raw, async (scope) => {
      try {
        const inflated = await readAll(scope.allocator, createGunzip().end(scope.body));
        return c.text(`${inflated.length} bytes`);
      } catch (error) {
        return error instanceof OutOfMemoryError ? c.text("Too large", 413) : c.text("Not gzip", 400);
      }
    });
}

/** Streams the body back three times. The scope lasts until the stream has been read. */
function repeat(memory: MemoryCap): Handler {
  const admit = requestBudget({ memory });
  return (c) => admit.fetch(c.req.raw, ({ body }) => new Response(ReadableStream.from([body, body, body])));
}

/** Has a thread work on the body with no copy. */
function invertInPlace(memory: MemoryCap, threads: ThreadPool): Handler {
  const admit = requestBudget({ memory, pool: threads });
  return (c) =>
    admit.fetch(c.req.raw, async (scope) => {
      await scope.pool.run(invert, scope.body);
      return scope.respond(scope.body);
    });
}

/** `threads` is a `workerPool`. `memory` must be shared, as over a free list in a `SharedArrayBuffer`. */
export function honoRecipes(memory: MemoryCap, threads: ThreadPool): Hono {
  return new Hono()
    .post("/upload", upload(memory))
    .post("/gunzip", gunzip(memory))
    .post("/repeat", repeat(memory))
    .post("/invert", invertInPlace(memory, threads));
}
