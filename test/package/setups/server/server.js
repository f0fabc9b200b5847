// Serves one request, which tries each part of the library, and prints the answer.
import { once } from "node:events";
import { createServer } from "node:http";
import {
  arenaAllocator,
  cappedAllocator,
  heapAllocator,
  OutOfMemoryError,
  processPool,
  queueChannel,
  workerPool,
} from "allokit";
import { HashSet } from "allokit/collections";
import { container } from "allokit/container";
import { requestBudget } from "allokit/http";
import { testingAllocator } from "allokit/testing";
import { double, hog, scratch, spin } from "./tasks.js";

function forgetsToFree(allocator) {
  allocator.alloc(Uint8Array, 7);
}

function leakReport() {
  const allocator = testingAllocator();
  forgetsToFree(arenaAllocator(allocator));
  try {
    allocator.dispose();
  } catch (error) {
    return error.message;
  }
}

async function tryPool(create) {
  const pool = create();
  const facts = {
    doubled: await pool.run(double, 21),
    refused: await pool
      .run(scratch, 101, { maxBytes: 100 })
      .catch((error) => error instanceof OutOfMemoryError),
    stopped: await pool.run(spin, undefined, { timeoutMs: 20 }).catch((error) => error.code),
    bounded: await pool.run(hog, undefined, { maxMemoryBytes: "16 MiB" }).catch(String),
    recovered: await pool.run(double, 1),
  };
  await pool.dispose();
  return facts;
}

async function answer() {
  const app = container()
    .singleton("memory", () => arenaAllocator(heapAllocator()))
    .build();
  const queue = queueChannel();
  void queue(app.get("memory").alloc(Uint8Array, 3).length);
  const words = new HashSet(app.get("memory"), String);
  for (const word of ["é", "b", "é"]) words.add(word);
  return {
    words: [...words],
    received: await queue.receive(),
    leak: leakReport(),
    threads: await tryPool(() => workerPool({ threads: 1, graceMs: 20 })),
    processes: await tryPool(() => processPool({ processes: 1, graceMs: 20 })).catch(String),
  };
}

async function main() {
  const memory = cappedAllocator(heapAllocator(), { maxBytes: "1 MiB" });
  const admit = requestBudget({ memory, maxBodyBytes: 100 });
  const server = createServer(async (request, response) => {
    const scope = await admit(request, response);
    response.end(JSON.stringify({ body: scope.body.toString(), ...(await answer()) }));
    scope.dispose();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const response = await fetch(`http://127.0.0.1:${server.address().port}`, {
    method: "POST",
    body: "hello",
  });
  console.log(await response.text());
  server.close();
  server.closeAllConnections();
}

void main();
