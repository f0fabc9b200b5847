// The manual's service with tenants. A GET says how much the process held when it was ready, and at its peak.
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { workerPool } from "allokit";
import { countUsers } from "./report.ts";
import { service } from "./service.ts";

const threads = workerPool({ threads: 2, minThreads: 2 });
await threads.ready([countUsers]);
const serve = service(threads, { a: 1, b: 1, c: 1, d: 1, quiet: 1 });
const readyMiB = process.memoryUsage.rss() / 2 ** 20;

const server = createServer((request, response) => {
  if (request.method !== "GET") return serve(request, response);
  response.end(JSON.stringify({ readyMiB, peakMiB: process.resourceUsage().maxRSS / 1024 }));
});

server.listen(0, "127.0.0.1", () =>
  console.error(`listening on http://127.0.0.1:${(server.address() as AddressInfo).port}`),
);
