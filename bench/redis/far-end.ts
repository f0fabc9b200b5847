// The process that serves the jobs of one contender, until its parent goes.
import { workerPool } from "allokit";
import { serveTasks } from "allokit/redis";
import { Worker } from "bullmq";
import { burn, total } from "../tasks.ts";
import * as work from "../work.ts";

/** What the parent asks for. */
export interface FarEnd {
  library: "allokit" | "bullmq";
  port: number;
  queue: string;
  /** How many jobs it works on at once. */
  concurrency: number;
}

const { library, port, queue, concurrency } = JSON.parse(process.argv[2] ?? "") as FarEnd;
if (library === "allokit") {
  const pool = workerPool({ threads: concurrency });
  await serveTasks({ url: `redis://127.0.0.1:${port}`, queue, tasks: [burn, total], pool });
} else {
  // On its own thread, which spares it the hop that ours makes.
  const options = { connection: { host: "127.0.0.1", port }, concurrency };
  await new Worker<work.Order>(queue, async ({ data }) => work.total(data), options).waitUntilReady();
}
process.once("disconnect", () => process.exit());
process.send?.("ready");
