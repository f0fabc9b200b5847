// The entry point of every thread of a worker pool.
import { workerData } from "node:worker_threads";
import type { ThreadData } from "./protocol.ts";
import { Runner } from "./runner.ts";

new Runner((workerData as { allokit: ThreadData }).allokit).start();
