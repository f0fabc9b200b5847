import type { IncomingMessage } from "node:http";
import {
  arenaAllocator,
  arenaPool,
  type Channel,
  cappedAllocator,
  cappedChannel,
  cappedPool,
  type ThreadPool,
  trackingAllocator,
  trackingChannel,
  trackingPool,
  workerPool,
} from "allokit";
import { container } from "allokit/container";
import type { AuditRecord, Resources } from "./cipher.ts";
import { firstFitAllocator } from "./first-fit.ts";

/** What the service may use. */
export interface Limits {
  /** The cap on one request, and so the largest body. */
  bodyBytes: number;
  /** The cap on all requests together. */
  memoryBytes: number;
  threads: number;
  /** How many tasks may wait for a thread. */
  queue: number;
}

/** The `budget` of a refusal that no retry can cure. */
export const REQUEST_BUDGET = "request";

/** The first chunk for a body of unknown length: one read from a socket. */
const FIRST_CHUNK_BYTES = 64 * 1024;

/** The composition root: the one place that says which memory, threads and channel a request gets. */
export function wiring(limits: Limits, auditLog: Channel<AuditRecord>) {
  return (
    container()
      .value("limits", limits)
      .value("auditLog", auditLog)
      // Shared memory goes back only once every thread has collected it, so there is one buffer for good.
      // Twice the cap leaves room for the gaps between blocks, and a page costs nothing until it is used.
      .singleton("shared", ({ limits }) => firstFitAllocator(new SharedArrayBuffer(2 * limits.memoryBytes)))
      .singleton("memory", ({ shared, limits }) =>
        trackingAllocator(cappedAllocator(shared, { name: "process", maxBytes: limits.memoryBytes })),
      )
      .singleton("workers", ({ limits }): ThreadPool => workerPool({ threads: limits.threads }))
      // Tasks wait in the worker pool itself, where a thread finds the next while this one is busy.
      .singleton("pool", ({ workers, limits: { threads, queue } }) =>
        trackingPool(cappedPool(workers, { name: "queue", concurrency: threads + queue, maxQueued: 0 })),
      )
      .singleton("audit", ({ auditLog, limits: { threads, queue } }) =>
        trackingChannel(
          cappedChannel(auditLog, { name: "audit", concurrency: 1, maxQueued: threads + queue }),
        ),
      )
      .given<"request", Pick<IncomingMessage, "headers">>("request")
      .scoped("declaredBytes", ({ request: { headers } }) =>
        headers["content-length"] === undefined ? undefined : Number(headers["content-length"]),
      )
      // A request is held to the length that it declared, so a growing buffer takes no room to spare.
      .scoped("arena", ({ memory, limits, declaredBytes }) => {
        const maxBytes = Math.min(declaredBytes ?? Infinity, limits.bodyBytes);
        const budget = cappedAllocator(memory, { name: REQUEST_BUDGET, maxBytes });
        return arenaAllocator(budget, { chunkBytes: Math.min(maxBytes, FIRST_CHUNK_BYTES) || 1 });
      })
      .scoped("tasks", ({ pool }) => arenaPool(pool))
      // The arena is made first, so it ends last: after every task that could touch it has stopped.
      .scoped("resources", ({ arena, tasks, audit }): Resources => ({ allocator: arena, pool: tasks, audit }))
  );
}

/** The builder, which a test may change before the service builds it. */
export type Wiring = ReturnType<typeof wiring>;

/** The built container. */
export type App = ReturnType<Wiring["build"]>;
