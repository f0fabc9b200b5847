// A seeded mix of aborts, timeouts, exits, memory limits, a ceiling, generators, priorities, recycling and disposal,
// over random stacks of wrappers. Every run must settle, start at most once, and deliver its values once
// and in order.
import { closeSync, openSync, readSync, rmSync } from "node:fs";
import { arenaPool, cappedPool, processPool, trackingPool, workerPool } from "allokit";
import fc from "fast-check";
import { expect, onTestFinished } from "vitest";
import { newcomers, opening, plain, rollCall, yielding } from "../fixtures/chaos.js";
import { block, read } from "../fixtures/life.js";
import { nextTurn, range } from "../helpers.ts";
import { cells, freshPath, until } from "./pools.ts";

export const TASKS_PER_ROUND = 2000;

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
    const pool = processPool({
      processes: size,
      minProcesses: least,
      maxResidentBytes: "260 MiB",
      ...options,
    });
    return { pool, starts, counts, hasCeiling: true };
  },
};

/** How often in 2,000 runs a task misbehaves, and what its own failure is then called. */
const FATES = [
  [2, "exit", "WorkerCrashedError"],
  [2, "loop", "TaskTimeoutError"],
  [1, "hog", "OutOfMemoryError"],
  [1, "flood", "OutOfMemoryError"],
  [6, "leak"],
  [4, "poll", "TaskTimeoutError"],
  [20, "throw", "Error"],
  [20, "uncloneable", "DataCloneError"],
  [20, "async"],
].flatMap(([count, ...fate]) => range(count).map(() => fate));

/** A "flood" is stopped at the ceiling. A "leak" succeeds, and three of them get their process replaced. */
const CEILING_FATES = ["flood", "leak"];

async function callTheRoll(pool, least, call, tally) {
  const answers = await pool.runOnEach(rollCall, call);
  expect(answers.length).toBeGreaterThanOrEqual(least);
  expect(new Set(answers.filter(({ isRepeat }) => !isRepeat).map(({ who }) => who)).size).toBe(
    answers.length,
  );
  if (answers.length > 0) tally.rollCall = (tally.rollCall ?? 0) + 1;
}

async function round(rig, seed, tally) {
  const dice = fc.sample(fc.noBias(fc.nat(1e9)), { seed, numRuns: TASKS_PER_ROUND * 16 });
  const roll = (sides) => dice.pop() % sides;
  const strayErrors = [];
  const [size, least] = [1 + roll(3), roll(2)];
  const { pool, starts, counts, hasCeiling } = rig({
    size,
    least,
    graceMs: roll(4),
    idleMs: roll(2) ? 1 : 1000,
    recycleAfter: seed % 2 ? 100 + roll(200) : undefined,
    onError: (error) => strayErrors.push(error),
  });
  const layers = [pool];
  for (let left = roll(4); left > 0; left--) layers.push(WRAPPERS[roll(5)](layers.at(-1)));
  const disposeAt = TASKS_PER_ROUND - roll(200);
  const [checks, lateChecks, endings, controllers] = [[], [], [], []];

  for (const index of range(TASKS_PER_ROUND)) {
    const fate = FATES[roll(TASKS_PER_ROUND)] ?? [];
    const [how, ownFailure] = hasCeiling || !CEILING_FATES.includes(fate[0]) ? fate : [];
    const controller = roll(10) === 0 ? new AbortController() : undefined;
    if (controller) controllers.push(controller);
    const task = [opening, yielding][roll(20)] ?? plain;
    const length = 1 + roll(150);
    const refusedAt = roll(1000);
    const [values, reports] = [[], []];
    async function channel(value) {
      if (value === refusedAt) throw new DOMException("The channel is full", "QuotaExceededError");
      if (values.push(Number(value)) % 50 === 0) await nextTurn();
    }
    const moved = new ArrayBuffer(1);
    const options = {
      signal: controller?.signal,
      timeoutMs: ownFailure === "TaskTimeoutError" ? 2 : undefined,
      transfer: roll(200) ? [] : [moved],
      maxMemoryBytes:
        how === "hog" || (roll(50) === 0 && !CEILING_FATES.includes(how)) ? "16 MiB" : undefined,
      priority: seed % 4 >= 2 && roll(10) === 0 ? roll(5) - 2 : undefined,
      channel: task === yielding ? channel : undefined,
      onReport: roll(5) === 0 ? (report) => reports.push(report.failed) : undefined,
    };
    const check = (outcome, allowed) => {
      // Read now, so that a start after the run has settled shows at the end.
      const started = Atomics.load(counts(), index);
      expect(allowed, `seed ${seed}, run ${index}: ${outcome}`).toBe(true);
      tally[outcome] = (tally[outcome] ?? 0) + 1;
      expect(values).toEqual(range(outcome === "resolved" && task === yielding ? length : values.length));
      // A worker may be killed between the pool's note of a start and the task's own.
      if (options.onReport && (started > 0 || reports.length > 0))
        expect(reports).toEqual([outcome !== "resolved"]);
      const count = values.length + reports.length;
      lateChecks.push(() => expect(values.length + reports.length).toBe(count));
      return started;
    };
    const excuses = [ownFailure, controller && "AbortError", "DisposedError", "BudgetExceededError"];
    if (task === opening) excuses.push("TaskLoadError");
    if (task === yielding && refusedAt < length) excuses.push("QuotaExceededError");
    checks.push(
      layers
        .at(-1)
        .run(task, { starts, index, how, moved, length }, options)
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
    else if (event < 212 && index < disposeAt) endings.push(callTheRoll(pool, least, index, tally));
    if (index === disposeAt)
      endings.push(layers.findLast((layer) => layer.dispose && !layer.leaks).dispose());
  }

  const startsWhenSettled = await Promise.all(checks);
  await Promise.all(endings);
  for (const layer of layers.toReversed()) await layer.dispose?.();
  for (const lateCheck of lateChecks) lateCheck();
  expect(Math.max(...startsWhenSettled)).toBeLessThanOrEqual(1);
  expect([...counts().subarray(0, -1)]).toEqual(startsWhenSettled);
  expect([pool.stats(), strayErrors]).toMatchObject([{ threads: 0, queued: 0 }, []]);
  tally.restarts = (tally.restarts ?? 0) + pool.stats().restarts;
}

/** Runs one round for each seed, and counts the outcomes by kind. */
export async function chaos(poolName, seeds) {
  const tally = {};
  for (const seed of seeds) await round(RIGS[poolName], seed, tally);
  return tally;
}

/**
 * Queues runs behind workers that are all blocked, with aborts, priorities, limits, large inputs and tasks that the
 * workers have not loaded. Only the aborted runs may fail, and no worker may be lost.
 */
export async function backlog(poolName, seed) {
  const dice = fc.sample(fc.noBias(fc.nat(1e9)), { seed, numRuns: TASKS_PER_ROUND * 8 });
  const roll = (sides) => dice.pop() % sides;
  const gates = range(1 + roll(2)).map(freshPath);
  const { pool } = RIGS[poolName]({ size: gates.length, graceMs: 20_000 });
  onTestFinished(() => pool.dispose());
  const limit = { maxMemoryBytes: "16 MiB" };
  const blockers = gates.map((gate) => pool.run(block, gate, seed % 2 ? limit : {}));
  await until(() => gates.every(read));

  const large = new Uint8Array(100_000);
  const [runs, waiting, aborted] = [[], [], new Set()];
  for (const index of range(TASKS_PER_ROUND)) {
    const controller = new AbortController();
    const task = newcomers[roll(1 + Math.floor((index * newcomers.length) / TASKS_PER_ROUND))];
    const options = {
      ...(roll(100) === 0 && limit),
      signal: controller.signal,
      priority: roll(20) === 0 ? [1, index][seed % 2] : 0,
    };
    const input = { index, ballast: roll(10) === 0 ? large : undefined };
    runs.push(pool.run(task, input, options).catch((error) => error));
    waiting.push([index, controller]);
    if (roll(20) > 0) continue;
    const [[victim, itsController]] = waiting.splice(roll(Math.min(waiting.length, 30)), 1);
    await nextTurn();
    itsController.abort("aborted");
    aborted.add(victim);
    await runs[victim];
  }
  for (const gate of gates) rmSync(gate);
  await Promise.all(blockers);
  const expected = range(TASKS_PER_ROUND).map((index) => (aborted.has(index) ? "aborted" : index));
  expect(await Promise.all(runs), `seed ${seed}`).toEqual(expected);
  expect(pool.stats(), `seed ${seed}`).toMatchObject({ queued: 0, restarts: 0 });
}
