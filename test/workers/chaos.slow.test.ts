import { expect, test } from "vitest";
import { range } from "../helpers.ts";
import { backlog, chaos, TASKS_PER_ROUND } from "./chaos.ts";

const ROUNDS = Math.ceil(Number(process.env.CHAOS_TASKS ?? 16_000) / TASKS_PER_ROUND);
const FIRST_SEED = Number(process.env.CHAOS_SEED ?? 0);

const OUTCOMES = [
  "resolved",
  "AbortError",
  "TaskTimeoutError",
  "WorkerCrashedError",
  "DisposedError",
  "TaskLoadError",
  "QuotaExceededError",
  "OutOfMemoryError",
  "rollCall",
];

test.for(["workerPool", "processPool"])(
  "on a %s, the guarantees hold in a long run of chaos",
  { timeout: ROUNDS * 60_000 },
  async (name) => {
    const tally = await chaos(
      name,
      range(ROUNDS).map((round) => FIRST_SEED + round),
    );
    if (process.env.CHAOS_TASKS) console.log(tally);
    expect(Object.keys(tally)).toEqual(expect.arrayContaining(OUTCOMES));
  },
);

test.for(["workerPool", "processPool"])(
  "on a %s, no run of a long backlog suffers from what happens to another",
  { timeout: ROUNDS * 60_000 },
  async (name) => {
    for (const round of range(ROUNDS)) await backlog(name, FIRST_SEED + round);
  },
);
