// npm run bench:service [-- --seconds N --rounds N --times N]: the example service beside a plain one,
// under the same load. It starts both servers itself, on 127.0.0.1, and exits with 1 if a check fails.
import { fork } from "node:child_process";
import { once } from "node:events";
import { availableParallelism, cpus } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { formatBytes } from "allokit";
import { wholeNumber } from "../../examples/flags.ts";
import type { Stats } from "../../examples/service/service.ts";
import { budgetFaults, clientFaults, isIdle } from "./checks.ts";
import { launch } from "./launch.ts";
import type { Load, Outcome } from "./load.ts";

const BODY_BYTES = 256 * 1024;
const MAX_BODY_BYTES = 1024 * 1024;
const OVERSIZED_BYTES = 4 * 1024 * 1024;
const MEMORY_BYTES = 8 * 1024 * 1024;
/** As many bodies as the cap holds at once. */
const CAPACITY = MEMORY_BYTES / BODY_BYTES;
const THREADS = "2";
/** On top of a run's own time, for starting and stopping. Then its processes are killed. */
const SPARE_MS = 30_000;

const SERVERS = {
  allokit: {
    script: new URL("../../examples/main.js", import.meta.url),
    args: [
      "serve",
      "--port=0",
      `--body=${MAX_BODY_BYTES}`,
      `--memory=${MEMORY_BYTES}`,
      `--threads=${THREADS}`,
    ],
  },
  plain: { script: new URL("./plain.js", import.meta.url), args: [THREADS, String(MAX_BODY_BYTES)] },
};

type Name = keyof typeof SERVERS;

interface Run extends Outcome {
  stats: Stats;
  faults: string[];
}

async function applyLoad(load: Load, lifeMs: number): Promise<Outcome> {
  const child = fork(new URL("./client.js", import.meta.url), { timeout: lifeMs });
  let outcome: Outcome | undefined;
  child.on("message", (message) => {
    outcome = message as Outcome;
  });
  child.send(load);
  await once(child, "close");
  if (outcome === undefined) throw new Error("The load ended without figures");
  return outcome;
}

/** The server may need a moment to notice that the last connections have closed. */
async function lastStats(name: Name, port: number): Promise<Stats> {
  for (let attempt = 1; ; attempt++) {
    const stats = (await (await fetch(`http://127.0.0.1:${port}/stats`)).json()) as Stats;
    if (name === "plain" || isIdle(stats) || attempt === 100) return stats;
    await sleep(50);
  }
}

async function measure(name: Name, connections: number, seconds: number): Promise<Run> {
  const lifeMs = seconds * 1000 + SPARE_MS;
  const { port, stop } = await launch(SERVERS[name].script, SERVERS[name].args, lifeMs);
  try {
    const load = { port, connections, seconds, bodyBytes: BODY_BYTES, oversizedBytes: OVERSIZED_BYTES };
    const outcome = await applyLoad(load, lifeMs);
    const stats = await lastStats(name, port);
    const { code, log } = await stop();
    const faults = clientFaults(outcome);
    if (name === "allokit") faults.push(...budgetFaults(stats, log));
    if (code !== 0) faults.push("it exits with 0");
    if (faults.length > 0) console.error(log);
    return { ...outcome, stats, faults };
  } finally {
    await stop();
  }
}

function report(name: Name, runs: Run[]): void {
  const spread = (figure: (run: Run) => number): string => {
    const sorted = runs.map((run) => Math.round(figure(run))).sort((a, b) => a - b);
    return `${sorted[sorted.length >> 1]} (${sorted[0]} to ${sorted.at(-1)})`;
  };
  const rows: Record<string, (run: Run) => number> = {
    "200s a second": (run) => run.perSecond,
    "p99 of the 200s, ms": (run) => run.p99Ms,
    "peak resident, MiB": (run) => run.stats.peakResidentBytes / 2 ** 20,
    "503s, % of answers": ({ statuses: { 200: ok = 0, 503: busy = 0 } }) => (100 * busy) / (ok + busy),
    "oversized bodies": (run) => Object.values(run.oversized).reduce((sum, count) => sum + count, 0),
    "dropped connections": (run) => run.dropped,
    ...(name === "allokit" && {
      "peak of the budget, KiB": (run) => run.stats.memory.peakBytes / 1024,
    }),
  };
  console.log(`  ${name}`);
  for (const [title, figure] of Object.entries(rows)) console.log(`    ${title.padEnd(30)}${spread(figure)}`);
  const faults = new Set(runs.flatMap((run) => run.faults));
  for (const fault of faults) console.log(`    FAILED: ${fault}`);
  if (faults.size > 0) process.exitCode = 1;
  else console.log("    every check held");
}

const { values } = parseArgs({
  options: {
    seconds: { type: "string", default: "5" },
    rounds: { type: "string", default: "3" },
    times: { type: "string", multiple: true, default: ["1", "10"] },
  },
});
const seconds = wholeNumber("--seconds", values.seconds, 1, 60);
const rounds = wholeNumber("--rounds", values.rounds, 1, 9);
const loads = values.times.map((text) => wholeNumber("--times", text, 1, 20));

console.log(`Node ${process.version}, ${availableParallelism()} cores of ${cpus()[0]?.model}`);
console.log(`Bodies of ${formatBytes(BODY_BYTES)} under a budget of ${formatBytes(MEMORY_BYTES)}.`);
console.log(`Each figure is the median of ${rounds} runs of ${seconds} s, with their range.`);
for (const times of loads) {
  const runs: Record<Name, Run[]> = { allokit: [], plain: [] };
  const names = Object.keys(runs) as Name[];
  // The servers take turns, so that a slow spell of the machine falls on both.
  for (let round = 0; round < rounds; round++) {
    for (const name of names) runs[name].push(await measure(name, times * CAPACITY, seconds));
  }
  console.log(`\n${times}× capacity: ${times * CAPACITY} connections`);
  for (const name of names) report(name, runs[name]);
}
