import { spawn } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { arenaPool, cappedPool, parallelMap, trackingPool, workerPool } from "allokit";
import { bursts, onEach, ours, PEERS, type Run, singly, withUrgentRuns } from "../pools.ts";
import { median } from "../summary.ts";
import { BURN_STEPS_PER_MS, double } from "../tasks.ts";
import type { Ratio, Setup, Workload } from "../workload.ts";

const BURST = 1000;
const BLOCK_BYTES = 64 * 1024;

const twoThreads = () => workerPool({ threads: 2 });
const POOLS = { workerPool: ours(twoThreads), piscina: PEERS.piscina, tinypool: PEERS.tinypool };
const limited = ours(twoThreads, { maxMemoryBytes: 64 * 1024 * 1024 });

function against(piscina?: number, tinypool?: number): Ratio[] {
  return [
    ["workerPool", "piscina", piscina],
    ["workerPool", "tinypool", tinypool],
  ];
}

function blocks(
  title: string,
  count: number,
  target: number | undefined,
  create: () => (run: Run, index: number) => Promise<unknown>,
): Workload {
  const contenders = onEach(POOLS, (pool) => () => bursts("ends", count, create())(pool)());
  return { title, operations: count, contenders, ratios: against(target) };
}

function fromProcessStart(pool: string): Setup {
  const program = fileURLToPath(new URL("../first-result.js", import.meta.url));
  return async () => {
    const times: number[] = [];
    while (times.length < 9) {
      const startMs = performance.now();
      const child = spawn(process.execPath, [program, pool], { stdio: ["ignore", "pipe", "inherit"] });
      const closed = once(child, "close");
      await once(child.stdout, "data");
      times.push(performance.now() - startMs);
      child.kill();
      await closed;
    }
    return { figures: { ms: median(times) } };
  };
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
const records = () => Array.from({ length: 20_000 }, (_, id) => ({ id, name: `user ${id}`, ok: id % 3 > 0 }));

/** The worker pool beside piscina and tinypool, with two threads each. */
export const workloads: Workload[] = [
  {
    title: "bursts of 1,000 tasks on numbers",
    operations: BURST,
    contenders: {
      ...onEach(POOLS, numbers),
      "through three wrappers": numbers(
        ours(() => arenaPool(cappedPool(trackingPool(twoThreads()), { maxBytes: "1 MiB" }))),
      ),
      "through parallelMap": () => {
        const pool = twoThreads();
        const inputs = Array.from({ length: BURST }, (_, index) => index);
        return { run: () => parallelMap(pool, double, inputs) };
      },
      "with maxMemoryBytes": numbers(limited),
      "with onReport": numbers(ours(twoThreads, { onReport() {} })),
      "one in a hundred urgent": numbers(withUrgentRuns(twoThreads)),
    },
    ratios: [
      ...against(20, 20),
      ["through three wrappers", "piscina", 15],
      ["through parallelMap", "piscina", 5],
      ["with maxMemoryBytes", "piscina", 1],
      ["with onReport", "workerPool", 0.5],
      ["one in a hundred urgent", "workerPool", 0.5],
    ],
  },
  {
    title: "bursts of 1,000 tasks on small objects",
    operations: BURST,
    contenders: onEach(
      POOLS,
      bursts("total", BURST, (run, id) => run({ id, customer: "ada", prices: [3, 1.5, 4] })),
    ),
    ratios: against(5),
  },
  {
    title: "one task at a time, awaited",
    contenders: onEach(
      POOLS,
      singly("double", () => 21),
    ),
    ratios: against(1.2),
  },
  {
    title: "20,000 records there and back",
    contenders: onEach(POOLS, singly("echo", records)),
    ratios: against(1),
  },
  {
    title: "CPU-bound tasks of about 20 ms",
    operations: 10,
    contenders: {
      ...onEach(POOLS, cpuBound),
      "one thread": cpuBound(ours(() => workerPool({ threads: 1 }))),
      "with maxMemoryBytes": cpuBound(limited),
    },
    ratios: [["workerPool", "one thread", 1.7], ...against(1), ["with maxMemoryBytes", "workerPool", 0.95]],
  },
  {
    title: "from process start to first result",
    contenders: { workerPool: fromProcessStart("workerPool"), piscina: fromProcessStart("piscina") },
    ratios: [["workerPool", "piscina", 0.95]],
  },
  blocks("bursts of 1 KiB blocks", BURST, 6, () => {
    const block = new Uint8Array(1024);
    return (run) => run(block);
  }),
  blocks("bursts of views of one shared buffer", BURST, 10, () => {
    const memory = new Uint8Array(new SharedArrayBuffer(BURST * 1024));
    return (run, index) => run(memory.subarray(index * 1024, (index + 1) * 1024));
  }),
  blocks("64 KiB blocks, copied", 100, 1, () => {
    const block = new Uint8Array(BLOCK_BYTES);
    return (run) => run(block);
  }),
  blocks("64 KiB blocks, transferred", 100, 1, () => (run) => {
    const block = new Uint8Array(BLOCK_BYTES);
    return run(block, [block.buffer]);
  }),
  {
    title: "queued tasks",
    contenders: { "100 thousand": backlog(1e5), "1 million": backlog(1e6) },
    ratios: [["1 million", "100 thousand"]],
  },
];
