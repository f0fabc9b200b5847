import { join } from "node:path";
import { inlinePool, processPool, workerPool } from "allokit";
import { onTestFinished, vi } from "vitest";
import { hold } from "../fixtures/tasks.js";
import { folderWith } from "../helpers.ts";

/** A worker pool that is disposed when the test ends. */
export function poolOf(options) {
  const pool = workerPool(options);
  onTestFinished(() => pool.dispose());
  return pool;
}

/** The same for a process pool, with its size under the names that a worker pool has. */
export function processesOf({ threads, minThreads, ...options } = {}) {
  const pool = processPool({ processes: threads, minProcesses: minThreads, ...options });
  onTestFinished(() => pool.dispose());
  return pool;
}

export const BOTH_POOLS = [
  ["workerPool", poolOf],
  ["processPool", processesOf],
];

export const ALL_POOLS = [...BOTH_POOLS, ["inlinePool", () => inlinePool()]];

/** A path at which there is no file yet. Ask for it before the pool that uses it, so that it outlives that. */
export const freshPath = () => join(folderWith(), "file");

export const cells = (length) => new Int32Array(new SharedArrayBuffer(4 * length));

export const until = (isTrue) => vi.waitUntil(isTrue, { timeout: 20_000, interval: 2 });

/** Occupies one thread until `release` is called. */
export function occupy(pool) {
  const cell = cells(2);
  const run = pool.run(hold, cell);
  const release = () => {
    Atomics.store(cell, 1, 1);
    Atomics.notify(cell, 1);
    return run;
  };
  onTestFinished(release);
  return { started: () => until(() => Atomics.load(cell, 0) === 1), release };
}
