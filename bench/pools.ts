// Each pool that is compared, behind one way to run a task.
import { fileURLToPath } from "node:url";
import type { RunOptions, Task, ThreadPool } from "allokit";
import { Piscina } from "piscina";
import { Tinypool } from "tinypool";
import workerpool from "workerpool";
import { burn, double, echo, ends, total } from "./tasks.ts";
import type { Setup } from "./workload.ts";

/** Runs one task on one of the pools. */
export type Run = (input: unknown, transfer?: ArrayBuffer[]) => Promise<unknown>;
/** Makes a pool for one task. */
export type Pool = (name: keyof typeof tasks) => Run;

const tasks = { burn, double, echo, ends, total };
const peerOptions = { filename: new URL("./work.js", import.meta.url).href, minThreads: 2, maxThreads: 2 };

/** One of allokit's pools, with the options of each run. */
export function ours(create: () => ThreadPool, options?: RunOptions): Pool {
  return (name) => {
    const pool = create();
    const task = tasks[name] as Task<unknown, unknown>;
    return (input, transfer) => pool.run(task, input, transfer ? { transfer } : options);
  };
}

/** One of allokit's pools, on which every hundredth run is urgent. */
export function withUrgentRuns(create: () => ThreadPool): Pool {
  return (name) => {
    const pool = create();
    const task = tasks[name] as Task<unknown, unknown>;
    let count = 0;
    return (input) => pool.run(task, input, ++count % 100 === 0 ? { priority: 1 } : undefined);
  };
}

/** The peers, with two threads or processes each. */
export const PEERS = {
  piscina: (name) => {
    const pool = new Piscina({ ...peerOptions, name });
    return (input, transferList) => pool.run(input, transferList && { transferList });
  },
  tinypool: (name) => {
    const pool = new Tinypool({ ...peerOptions, name });
    return (input, transferList) => pool.run(input, transferList && { transferList });
  },
  tinypoolProcesses: (name) => {
    const pool = new Tinypool({ ...peerOptions, name, runtime: "child_process" });
    process.on("exit", () => void pool.destroy());
    return (input) => pool.run(input);
  },
  workerpoolProcesses: (name) => {
    const script = fileURLToPath(new URL("./workerpool-worker.js", import.meta.url));
    const pool = workerpool.pool(script, { workerType: "process", minWorkers: 2, maxWorkers: 2 });
    return (input) => Promise.resolve(pool.exec(name, [input]));
  },
} satisfies Record<string, Pool>;

/** Starts `size` runs at once, and waits for all. */
export function bursts(
  name: keyof typeof tasks,
  size: number,
  call: (run: Run, index: number) => Promise<unknown>,
): (pool: Pool) => Setup {
  return (pool) => () => {
    const run = pool(name);
    const indexes = Array.from({ length: size }, (_, index) => index);
    return { run: () => Promise.all(indexes.map((index) => call(run, index))) };
  };
}

/** Runs one task at a time. */
export function singly(name: keyof typeof tasks, input: () => unknown): (pool: Pool) => Setup {
  return (pool) => () => {
    const [run, value] = [pool(name), input()];
    return { run: () => run(value) };
  };
}

/** The same work on each of several pools. */
export function onEach(pools: Record<string, Pool>, setup: (pool: Pool) => Setup): Record<string, Setup> {
  return Object.fromEntries(Object.entries(pools).map(([name, pool]) => [name, setup(pool)]));
}
