import {
  arenaPool,
  cappedPool,
  parallelMap,
  type Task,
  type ThreadPool,
  trackingPool,
  workerPool,
} from "allokit";
import { Piscina } from "piscina";
import { Tinypool } from "tinypool";
import { BURN_STEPS_PER_MS, burn, double, ends, total } from "../tasks.ts";
import type { Setup, Workload } from "../workload.ts";

/** Runs one task on one of the pools. */
type Run = (input: unknown, transfer?: ArrayBuffer[]) => Promise<unknown>;
type Pool = (name: keyof typeof tasks) => Run;

const tasks = { burn, double, ends, total };
const BURST = 1000;
const BLOCK_BYTES = 64 * 1024;
const peerOptions = { filename: new URL("../work.js", import.meta.url).href, minThreads: 2, maxThreads: 2 };

function ours(threads: number, wrap = (pool: ThreadPool): ThreadPool => pool): Pool {
  return (name) => {
    const pool = wrap(workerPool({ threads }));
    const task = tasks[name] as Task<unknown, unknown>;
    return (input, transfer) => pool.run(task, input, transfer && { transfer });
  };
}

const POOLS = {
  workerPool: ours(2),
  piscina: (name) => {
    const pool = new Piscina({ ...peerOptions, name });
    return (input, transferList) => pool.run(input, transferList && { transferList });
  },
  tinypool: (name) => {
    const pool = new Tinypool({ ...peerOptions, name });
    return (input, transferList) => pool.run(input, transferList && { transferList });
  },
} satisfies Record<string, Pool>;

function onEach(setup: (pool: Pool) => Setup): Record<string, Setup> {
  return Object.fromEntries(Object.entries(POOLS).map(([name, pool]) => [name, setup(pool)]));
}

function against(piscina?: number, tinypool?: number): NonNullable<Workload["ratios"]> {
  return [
    ["workerPool", "piscina", piscina],
    ["workerPool", "tinypool", tinypool],
  ];
}

function bursts(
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

function blocks(how: string, create: () => (run: Run) => Promise<unknown>): Workload {
  const contenders = onEach((pool) => () => bursts("ends", 100, create())(pool)());
  return { title: `64 KiB blocks, ${how}`, operations: 100, contenders, ratios: against() };
}

function backlog(count: number): Setup {
  return async () => {
    const run = POOLS.workerPool("double");
    await Promise.all([run(1), run(2)]);
    const before = process.memoryUsage().heapUsed;
    const startMs = performance.now();
    const runs = Array.from({ length: count }, (_, index) => run(index));
    const queuedBytes = process.memoryUsage().heapUsed - before;
    await Promise.all(runs);
    const ms = performance.now() - startMs;
    return {
      figures: { "ns/task": (ms * 1e6) / count, "ms in all": ms, "heap B/task": queuedBytes / count },
    };
  };
}

const numbers = bursts("double", BURST, (run, index) => run(index));
const cpuBound = bursts("burn", 10, (run) => run(20 * BURN_STEPS_PER_MS));

/** The worker pool beside piscina and tinypool, with two threads each. */
export const workloads: Workload[] = [
  {
    title: "bursts of 1,000 tasks on numbers",
    operations: BURST,
    contenders: {
      ...onEach(numbers),
      "through three wrappers": numbers(
        ours(2, (pool) => arenaPool(cappedPool(trackingPool(pool), { maxBytes: "1 MiB" }))),
      ),
      "through parallelMap": () => {
        const pool = workerPool({ threads: 2 });
        const inputs = Array.from({ length: BURST }, (_, index) => index);
        return { run: () => parallelMap(pool, tasks.double, inputs) };
      },
    },
    ratios: [
      ...against(20, 20),
      ["through three wrappers", "piscina", 5],
      ["through parallelMap", "piscina", 5],
    ],
  },
  {
    title: "bursts of 1,000 tasks on small objects",
    operations: BURST,
    contenders: onEach(
      bursts("total", BURST, (run, id) => run({ id, customer: "ada", prices: [3, 1.5, 4] })),
    ),
    ratios: against(5),
  },
  {
    title: "one task at a time, awaited",
    contenders: onEach((pool) => () => {
      const run = pool("double");
      return { run: () => run(21) };
    }),
    ratios: against(1.2),
  },
  {
    title: "CPU-bound tasks of about 20 ms",
    operations: 10,
    contenders: { ...onEach(cpuBound), "one thread": cpuBound(ours(1)) },
    ratios: [["workerPool", "one thread", 1.7], ...against(1)],
  },
  {
    title: "start-up to first result",
    contenders: onEach((pool) => async () => {
      const startMs = performance.now();
      await pool("double")(21);
      return { figures: { ms: performance.now() - startMs } };
    }),
    ratios: against(),
  },
  blocks("copied", () => {
    const block = new Uint8Array(BLOCK_BYTES);
    return (run) => run(block);
  }),
  blocks("transferred", () => (run) => {
    const block = new Uint8Array(BLOCK_BYTES);
    return run(block, [block.buffer]);
  }),
  blocks("shared", () => {
    const block = new Uint8Array(new SharedArrayBuffer(BLOCK_BYTES));
    return (run) => run(block);
  }),
  {
    title: "queued tasks",
    contenders: { "100 thousand": backlog(1e5), "1 million": backlog(1e6) },
    ratios: [["1 million", "100 thousand"]],
  },
];
