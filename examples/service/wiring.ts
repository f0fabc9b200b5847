import {
  type Channel,
  cappedAllocator,
  cappedChannel,
  cappedPool,
  freeListAllocator,
  type ThreadPool,
  trackingAllocator,
  trackingChannel,
  trackingPool,
  workerPool,
} from "allokit";
import { container } from "allokit/container";

/** What the service may use: for one body, for all of them, and the tasks that may run and wait. */
export type Limits = Record<"bodyBytes" | "memoryBytes" | "threads" | "queue", number>;

/** The composition root: the one place that says which memory, threads and channel the requests share. */
export function wiring(limits: Limits, auditLog: Channel<{ time: string; bytes: number }>) {
  const { memoryBytes, threads, queue } = limits;
  return (
    container()
      .value("limits", limits)
      .value("auditLog", auditLog)
      // Shared memory goes back only once every thread has collected it, so there is one buffer for good.
      // Twice the cap leaves room for the gaps between blocks, and a page costs nothing until it is used.
      .singleton("shared", () => freeListAllocator(new Uint8Array(new SharedArrayBuffer(2 * memoryBytes))))
      .singleton("memory", ({ shared }) => trackingAllocator(shared))
      .singleton("budget", ({ memory }) =>
        cappedAllocator(memory, { name: "process", maxBytes: memoryBytes }),
      )
      .singleton("workers", (): ThreadPool => workerPool({ threads }))
      // Tasks wait in the worker pool itself, where a thread finds the next while this one is busy.
      .singleton("pool", ({ workers }) =>
        trackingPool(cappedPool(workers, { name: "queue", concurrency: threads + queue, maxQueued: 0 })),
      )
      .singleton("audit", ({ auditLog }) =>
        trackingChannel(
          cappedChannel(auditLog, { name: "audit", concurrency: 1, maxQueued: threads + queue }),
        ),
      )
  );
}

/** The builder, which a test may change before the service builds it. */
export type Wiring = ReturnType<typeof wiring>;

/** The built container. */
export type App = ReturnType<Wiring["build"]>;
