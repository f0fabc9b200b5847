import { closeSync, openSync, readSync } from "node:fs";
import { arenaPool, cappedPool, processPool, trackingPool, workerPool } from "allokit";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { opening, plain, rollCall } from "../fixtures/chaos.js";
import { nextTurn, range } from "../helpers.ts";
import { cells, freshPath } from "./pools.ts";

const TASKS_PER_ROUND = 2000;
const ROUNDS = Math.ceil(Number(process.env.CHAOS_TASKS ?? 16_000) / TASKS_PER_ROUND);

const WRAPPERS = [
  (parent) => trackingPool(parent),
  (parent) => arenaPool(parent),
  (parent) => cappedPool(parent, { concurrency: 300, maxQueued: 1200 }),
  (parent) => cappedPool(parent, { maxBytes: "1 KiB", timeoutMs: 60_000 }),
  (parent) => cappedPool(parent, { maxMemoryBytes: "256 MiB" }),
];

/** Each makes a pool, and a way for its tasks to count their starts: `counts()` is always up to date. */
const RIGS = {
  workerPool({ size, least, ...options }) {
    const starts = cells(TASKS_PER_ROUND + 1);
    return {
      pool: workerPool({ threads: size, minThreads: least, ...options }),
      starts,
      counts: () => starts,
    };
  },
  processPool({ size, least, ...options }) {
    const [starts, seen, index] = [freshPath(), cells(TASKS_PER_ROUND + 1), new Uint16Array(1)];
    const file = openSync(starts, "a+");
    onTestFinished(() => closeSync(file));
    function counts() {
      while (readSync(file, index) > 0) seen[index[0]]++;
      return seen;
    }
    return { pool: processPool({ processes: size, minProcesses: least, ...options }), starts, counts };
  },
};

/** How often in 2,000 runs a task misbehaves, and what its own failure is then called. */
const FATES = [
  [2, "exit", "WorkerCrashedError"],
  [2, "loop", "TaskTimeoutError"],
  [4, "poll", "TaskTimeoutError"],
  [20, "throw", "Error"],
  [20, "uncloneable", "DataCloneError"],
  [20, "async"],
].flatMap(([count, ...fate]) => range(count).map(() => fate));

async function callTheRoll(pool, call, tally) {
  const answers = await pool.runOnEach(rollCall, call);
  expect(new Set(answers.filter(({ isRepeat }) => !isRepeat).map(({ who }) => who)).size).toBe(
    answers.length,
  );
  if (answers.length > 0) tally.rollCall = (tally.rollCall ?? 0) + 1;
}

async function round(rig, seed, tally) {
  const dice = fc.sample(fc.noBias(fc.nat(1e9)), { seed, numRuns: TASKS_PER_ROUND * 8 });
  const roll = (sides) => dice.pop() % sides;
  const strayErrors = [];
  const { pool, starts, counts } = rig({
    size: 1 + roll(3),
    least: roll(2),
    graceMs: roll(4),
    idleMs: roll(2) ? 1 : 1000,
    recycleAfter: seed % 2 ? 100 + roll(200) : undefined,
    onError: (error) => strayErrors.push(error),
  });
  const layers = [pool];
  for (let left = roll(4); left > 0; left--) layers.push(WRAPPERS[roll(5)](layers.at(-1)));
  const disposeAt = TASKS_PER_ROUND - roll(200);
  const [checks, endings, controllers] = [[], [], []];

  for (const index of range(TASKS_PER_ROUND)) {
    const [how, ownFailure] = FATES[roll(TASKS_PER_ROUND)] ?? [];
    const controller = roll(10) === 0 ? new AbortController() : undefined;
    if (controller) controllers.push(controller);
    const task = roll(20) === 0 ? opening : plain;
    const moved = new ArrayBuffer(1);
    const options = {
      signal: controller?.signal,
      timeoutMs: ownFailure === "TaskTimeoutError" ? 2 : undefined,
      transfer: roll(200) ? [] : [moved],
    };
    const check = (outcome, allowed) => {
      // Read now, so that a start after the run has settled shows at the end.
      const started = Atomics.load(counts(), index);
      expect(allowed, `seed ${seed}, run ${index}: ${outcome}`).toBe(true);
      tally[outcome] = (tally[outcome] ?? 0) + 1;
      return started;
    };
    const excuses = [ownFailure, controller && "AbortError", "DisposedError", "BudgetExceededError"];
    if (task === opening) excuses.push("TaskLoadError");
    checks.push(
      layers
        .at(-1)
        .run(task, { starts, index, how, moved }, options)
        .then(
          (result) => check("resolved", result === index && !ownFailure && counts()[index] === 1),
          (error) => check(error.name, excuses.includes(error.name)),
        ),
    );
    const event = roll(2000);
    if (event < 150) controllers.splice(event % controllers.length, 1)[0]?.abort();
    else if (event < 200) await nextTurn();
    else if (event < 206) await checks.at(-(event - 199));
    else if (event < 207) endings.push(layers.findLast((layer) => layer.reset)?.reset());
    else if (event < 212 && index < disposeAt) endings.push(callTheRoll(pool, index, tally));
    if (index === disposeAt)
      endings.push(layers.findLast((layer) => layer.dispose && !layer.leaks).dispose());
  }

  const startsWhenSettled = await Promise.all(checks);
  await Promise.all(endings);
  for (const layer of layers.toReversed()) await layer.dispose?.();
  expect(Math.max(...startsWhenSettled)).toBeLessThanOrEqual(1);
  expect([...counts().subarray(0, -1)]).toEqual(startsWhenSettled);
  expect([pool.stats(), strayErrors]).toMatchObject([{ threads: 0, queued: 0 }, []]);
  tally.restarts = (tally.restarts ?? 0) + pool.stats().restarts;
}

test.for(Object.keys(RIGS))(
  "on a %s, under aborts, timeouts, exits, recycling and disposal, every run settles and starts at most once",
  {
    timeout: ROUNDS * 30_000,
  },
  async (name) => {
    const tally = {};
    for (const seed of range(ROUNDS)) await round(RIGS[name], seed, tally);
    if (process.env.CHAOS_TASKS) console.log(tally);
    expect(Object.keys(tally)).toEqual(
      expect.arrayContaining([
        "resolved",
        "AbortError",
        "TaskTimeoutError",
        "WorkerCrashedError",
        "DisposedError",
        "TaskLoadError",
        "rollCall",
      ]),
    );
  },
);
