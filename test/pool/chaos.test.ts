import { arenaPool, cappedPool, trackingPool, workerPool } from "allokit";
import fc from "fast-check";
import { expect, test } from "vitest";
import { act } from "../fixtures/tasks.js";
import { nextTurn, range } from "../helpers.ts";
import { cells } from "./threads.ts";

const TASKS_PER_ROUND = 2000;
const ROUNDS = Math.ceil(Number(process.env.CHAOS_TASKS ?? 16_000) / TASKS_PER_ROUND);

const WRAPPERS = [
  (parent) => trackingPool(parent),
  (parent) => arenaPool(parent),
  (parent) => cappedPool(parent, { concurrency: 300, maxQueued: 1200 }),
  (parent) => cappedPool(parent, { maxBytes: "1 KiB", timeoutMs: 60_000 }),
];

/** How often in 2,000 runs a task misbehaves, and what its own failure is then called. */
const FATES = [
  [2, "exit", "WorkerCrashedError"],
  [2, "loop", "TaskTimeoutError"],
  [4, "poll", "TaskTimeoutError"],
  [20, "throw", "Error"],
  [20, "uncloneable", "DataCloneError"],
  [20, "async"],
].flatMap(([count, ...fate]) => range(count).map(() => fate));

async function round(seed, tally) {
  const dice = fc.sample(fc.noBias(fc.nat(1e9)), { seed, numRuns: TASKS_PER_ROUND * 6 });
  const roll = (sides) => dice.pop() % sides;
  const layers = [workerPool({ threads: 1 + roll(3), graceMs: roll(4), idleMs: roll(2) ? 1 : 1000 })];
  for (let left = roll(4); left > 0; left--) layers.push(WRAPPERS[roll(4)](layers.at(-1)));
  const starts = cells(TASKS_PER_ROUND + 1);
  const disposeAt = TASKS_PER_ROUND - roll(200);
  const [checks, endings, controllers] = [[], [], []];

  for (const index of range(TASKS_PER_ROUND)) {
    const [how, ownFailure] = FATES[roll(TASKS_PER_ROUND)] ?? [];
    const controller = roll(10) === 0 ? new AbortController() : undefined;
    if (controller) controllers.push(controller);
    const moved = new ArrayBuffer(1);
    const options = {
      signal: controller?.signal,
      timeoutMs: ownFailure === "TaskTimeoutError" ? 2 : undefined,
      transfer: roll(200) ? [] : [moved],
    };
    const check = (outcome, allowed) => {
      // Read now, so that a start after the run has settled shows at the end.
      const started = Atomics.load(starts, index);
      expect(allowed, `seed ${seed}, run ${index}: ${outcome}`).toBe(true);
      tally[outcome] = (tally[outcome] ?? 0) + 1;
      return started;
    };
    const excuses = [ownFailure, controller && "AbortError", "DisposedError", "BudgetExceededError"];
    checks.push(
      layers
        .at(-1)
        .run(act, { starts, index, how, moved }, options)
        .then(
          (result) => check("resolved", result === index && !ownFailure && starts[index] === 1),
          (error) => check(error.name, excuses.includes(error.name)),
        ),
    );
    const event = roll(2000);
    if (event < 150) controllers.splice(event % controllers.length, 1)[0]?.abort();
    else if (event < 200) await nextTurn();
    else if (event < 206) await checks.at(-(event - 199));
    else if (event < 207) endings.push(layers.findLast((layer) => layer.reset)?.reset());
    if (index === disposeAt)
      endings.push(layers.findLast((layer) => layer.dispose && !layer.leaks).dispose());
  }

  const startsWhenSettled = await Promise.all(checks);
  await Promise.all(endings);
  for (const layer of layers.toReversed()) await layer.dispose?.();
  expect(Math.max(...startsWhenSettled)).toBeLessThanOrEqual(1);
  expect([...starts.subarray(0, -1)]).toEqual(startsWhenSettled);
  expect(layers[0].stats()).toMatchObject({ threads: 0, queued: 0 });
  tally.restarts = (tally.restarts ?? 0) + layers[0].stats().restarts;
}

test("under aborts, timeouts, exits and disposal, every run settles and starts at most once", {
  timeout: ROUNDS * 15_000,
}, async () => {
  const tally = {};
  for (const seed of range(ROUNDS)) await round(seed, tally);
  if (process.env.CHAOS_TASKS) console.log(tally);
  expect(Object.keys(tally)).toEqual(
    expect.arrayContaining([
      "resolved",
      "AbortError",
      "TaskTimeoutError",
      "WorkerCrashedError",
      "DisposedError",
    ]),
  );
});
