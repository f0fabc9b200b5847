// The process that serves the jobs of one contender, until its parent goes.
import { inlinePool, workerPool } from "allokit";
import { serveTasks } from "allokit/redis";
import { Worker } from "bullmq";
import { burn, total } from "../tasks.ts";
import handle from "./handle.ts";

/** What the parent asks for. */
export interface FarEnd {
  library: "allokit" | "bullmq";
  port: number;
  queue: string;
  /** How many worker threads run the jobs. With 0, the main thread does, one at a time. */
  threads: number;
  /** How many more jobs it takes than it runs at once. */
  prefetch: number;
}

const { library, port, queue, threads, prefetch } = JSON.parse(process.argv[2] ?? "") as FarEnd;
if (library === "allokit") {
  const pool = threads === 0 ? inlinePool() : workerPool({ threads });
  await serveTasks({ url: `redis://127.0.0.1:${port}`, queue, tasks: [burn, total], pool, prefetch });
} else {
  const processor = threads === 0 ? handle : new URL("./handle.js", import.meta.url);
  const concurrency = Math.max(1, threads) + prefetch;
  const options = { connection: { host: "127.0.0.1", port }, concurrency, useWorkerThreads: true };
  await new Worker(queue, processor, options).waitUntilReady();
}
process.once("disconnect", () => process.exit());
process.send?.("ready");
