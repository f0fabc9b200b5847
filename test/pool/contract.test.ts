import { arenaPool, cappedPool, inlinePool, processPool, trackingPool, workerPool } from "allokit";
import { failingPool, poolContract, testingPool } from "allokit/testing";
import { afterAll, describe, expect, test } from "vitest";

const threads = workerPool({ threads: 2 });
afterAll(() => threads.dispose());

const capped = (parent) =>
  cappedPool(parent, { concurrency: 2, maxQueued: 3, timeoutMs: 20_000, maxBytes: "1 MiB" });

describe.each(
  Object.entries({
    inline: inlinePool,
    worker: () => workerPool({ threads: 2 }),
    testing: testingPool,
    tracking: () => trackingPool(threads),
    capped: () => capped(threads),
    arena: () => arenaPool(threads),
    failing: () => failingPool(threads, { failAt: 1e6 }),
    "arena over capped over tracking": () => arenaPool(capped(trackingPool(threads))),
    "capped over arena over inline": () => capped(arenaPool(inlinePool())),
  }),
)("%s", (_name, create) => {
  for (const { name, run } of poolContract(create)) test(name, run);
});

const processes = processPool({ processes: 2 });
afterAll(() => processes.dispose());

describe.each(
  Object.entries({
    process: () => processPool({ processes: 2 }),
    "tracking over process": () => trackingPool(processes),
    "capped over process": () => cappedPool(processes, { concurrency: 2, maxMemoryBytes: "64 MiB" }),
    "arena over process": () => arenaPool(processes),
  }),
)("%s", (_name, create) => {
  for (const { name, run } of poolContract(create, { sharedMemory: false })) test(name, run);
});

test.each([
  ["does not clone", /shares an object/, async (task, input) => task.fn(input)],
  ["drops its options", /maxBytes/, (task, input) => threads.run(task, input)],
  [
    "rejects before the task has stopped",
    /stopped writing/,
    (task, input, { signal }) =>
      new Promise((resolve, reject) => {
        signal.onabort = () => reject(signal.reason);
        threads.run(task, input, { signal }).then(resolve, reject);
      }),
  ],
])("a pool that %s fails the contract", async (_fault, name, run) => {
  const check = poolContract(() => ({ concurrency: 1, run })).find((candidate) => name.test(candidate.name));
  await expect(check.run()).rejects.toMatchObject({ code: "ERR_ASSERTION" });
});
