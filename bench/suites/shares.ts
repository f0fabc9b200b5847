import { cappedAllocator, cappedPool, heapAllocator, type ThreadPool, workerPool } from "allokit";
import { check } from "../keys.ts";
import { launch } from "../service/launch.ts";
import { median } from "../summary.ts";
import { BURN_STEPS_PER_MS, burn } from "../tasks.ts";
import type { Measured, Setup, Workload } from "../workload.ts";

const THREADS = 2;
const NOISY = ["a", "b", "c", "d"];

type TenantOf = (threads: ThreadPool) => () => ThreadPool;

const branches: TenantOf = (threads) => {
  const pool = cappedPool(threads, { concurrency: THREADS });
  return () => cappedPool(pool, { share: 1 });
};

const oneQueue: TenantOf = (threads) => () => threads;

/** Times `quiet` again and again, while `lanes` calls of `noisy` for each noisy tenant follow each other. */
async function beside(
  lanes: number,
  noisy: (index: number) => Promise<unknown>,
  quiet: () => Promise<unknown>,
): Promise<Record<string, number>> {
  let isOver = false;
  const noise = Array.from({ length: NOISY.length * lanes }, async (_, lane) => {
    while (!isOver) await noisy(lane % NOISY.length);
  });
  const times: number[] = [];
  for (const endMs = performance.now() + 5000; performance.now() < endMs; ) {
    const startMs = performance.now();
    await quiet();
    times.push(performance.now() - startMs);
  }
  isOver = true;
  await Promise.all(noise);
  return { "ms, median": median(times), "ms, longest": Math.max(...times) };
}

function quietRun(tenantOf: TenantOf): Setup {
  return async () => {
    await using threads = workerPool({ threads: THREADS, minThreads: THREADS });
    await threads.ready([burn]);
    const pools = Array.from({ length: NOISY.length + 1 }, tenantOf(threads));
    const run = (index: number): Promise<number> => (pools[index] as ThreadPool).run(burn, BURN_STEPS_PER_MS);
    return { figures: await beside(100, run, () => run(NOISY.length)) };
  };
}

function alone(taskMs: number, target?: number): Workload {
  const burst =
    (tenantOf: TenantOf): Setup =>
    () => {
      const threads = workerPool({ threads: THREADS });
      const pool = tenantOf(threads)();
      const run = () =>
        Promise.all(Array.from({ length: 200 }, () => pool.run(burn, taskMs * BURN_STEPS_PER_MS)));
      return { run, close: () => threads.dispose() };
    };
  return {
    title: `one tenant alone, with tasks of ${taskMs} ms`,
    operations: 200,
    warmupMs: 1000,
    contenders: { branch: burst(branches), "the pool itself": burst(oneQueue) },
    ratios: [["branch", "the pool itself", target]],
  };
}

const TURNS = 100_000;

/** Each of `count` branches always has a reservation waiting. */
function turns(count: number): Setup {
  return async () => {
    const memory = cappedAllocator(heapAllocator(), { maxBytes: 1 });
    let left = TURNS;
    const startMs = performance.now();
    const lanes = Array.from({ length: count }, async () => {
      const branch = cappedAllocator(memory, { share: 1 });
      while (left-- > 0) (await branch.reserve(1)).dispose();
    });
    await Promise.all(lanes);
    return { figures: { "ns/turn": ((performance.now() - startMs) * 1e6) / TURNS } };
  };
}

function logOf(users: number): Buffer {
  return Buffer.from(Array.from({ length: users }, (_, user) => `user-${1e9 + user}\n`).join(""));
}

/** With `isFair` false, all requests come as one tenant, and so in the order of their arrival. */
async function served(isFair: boolean): Promise<Measured> {
  const server = await launch(new URL("../tenants/server.js", import.meta.url), [], 120_000);
  const url = `http://127.0.0.1:${server.port}`;
  const poster = (users: number) => {
    const body = logOf(users);
    return async (tenant: string | undefined): Promise<void> => {
      const response = await fetch(`${url}/${isFair ? tenant : "a"}`, { method: "POST", body });
      check(await response.text(), String(users));
    };
  };
  const [large, small] = [poster(250_000), poster(1000)];
  try {
    const times = await beside(
      8,
      (index) => large(NOISY[index]),
      () => small("quiet"),
    );
    const { readyMiB, peakMiB } = (await (await fetch(url)).json()) as { readyMiB: number; peakMiB: number };
    return { figures: { ...times, "MiB at the start": readyMiB, "MiB at the peak": peakMiB } };
  } finally {
    await server.stop();
  }
}

/** Tenants that share a pool and a cap. */
export const workloads: Workload[] = [
  {
    title: "a quiet tenant's run of 1 ms, beside four that have 100 each",
    contenders: { branches: quietRun(branches), "one queue": quietRun(oneQueue) },
    ratios: [["branches", "one queue"]],
  },
  alone(5, 0.9),
  alone(1, 0.9),
  alone(0.1),
  {
    title: "a turn among waiting branches",
    contenders: { "10 thousand": turns(10_000), "10": turns(10) },
    ratios: [["10 thousand", "10"]],
  },
  {
    title: "a quiet tenant's request to the service, beside four that send 8 logs of 4 MB each",
    contenders: { branches: () => served(true), "one queue": () => served(false) },
    ratios: [["branches", "one queue"]],
  },
];
