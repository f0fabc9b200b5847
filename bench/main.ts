// npm run bench [-- WORD…]: runs the workloads whose suite and title contain every word.
import { fork } from "node:child_process";
import { once } from "node:events";
import { availableParallelism, cpus } from "node:os";
import { loadSuite, suiteNames, type Workload } from "./workload.ts";

type Figures = Record<string, number>;

/** A shared machine has spells at half speed. So contenders take turns, and each one's best round counts. */
const ROUNDS = 5;
const CONTENDER_TIMEOUT_MS = 300_000;

async function measure(suite: string, title: string, name: string): Promise<Figures> {
  const child = fork(new URL("./contender.js", import.meta.url), [suite, title, name], {
    timeout: CONTENDER_TIMEOUT_MS,
  });
  let figures: Figures | undefined;
  child.on("message", (message) => {
    figures = message as Figures;
  });
  await once(child, "close");
  if (figures === undefined) throw new Error(`${name} gave no figures for "${title}"`);
  return figures;
}

function cost(figures: Figures | undefined): number {
  return Object.values(figures ?? {})[0] ?? Number.NaN;
}

function format(value: number): string {
  return value.toLocaleString("en-US", { maximumSignificantDigits: 3 });
}

async function report(suite: string, { title, contenders, ratios = [] }: Workload): Promise<void> {
  const rounds = new Map(Object.keys(contenders).map((name) => [name, [] as Figures[]]));
  for (let round = 0; round < ROUNDS; round++) {
    for (const [name, results] of rounds) results.push(await measure(suite, title, name));
  }
  console.log(`\n${suite}: ${title}`);
  const costs = new Map<string, number>();
  for (const [name, results] of rounds) {
    results.sort((a, b) => cost(a) - cost(b));
    const best = results[0] ?? {};
    costs.set(name, cost(best));
    const figures = Object.entries(best).map(([unit, value]) => `${format(value).padStart(10)} ${unit}`);
    const rest = `median ${format(cost(results[ROUNDS >> 1]))}, worst ${format(cost(results.at(-1)))}`;
    console.log(`  ${name.padEnd(34)}${figures.join("")}  (${rest})`);
  }
  for (const [ours, peer, target] of ratios) {
    const ratio = (costs.get(peer) ?? Number.NaN) / (costs.get(ours) ?? Number.NaN);
    const verdict = target === undefined ? "" : `, target ${target}×: ${ratio >= target ? "met" : "MISSED"}`;
    console.log(`  => ${ours} is ${format(ratio)}× ${peer}${verdict}`);
  }
}

const words = process.argv.slice(2);
let matches = 0;
console.log(`Node ${process.version}, ${availableParallelism()} cores of ${cpus()[0]?.model}`);
console.log(`Each figure is the mean in the fastest of ${ROUNDS} processes.`);
for (const suite of suiteNames()) {
  for (const workload of await loadSuite(suite)) {
    if (!words.every((word) => `${suite}: ${workload.title}`.includes(word))) continue;
    if (workload.skip === undefined) await report(suite, workload);
    else console.log(`\n${suite}: ${workload.title}\n  skipped: ${workload.skip}`);
    matches++;
  }
}
if (matches === 0) {
  console.error(`No workload matches. The suites are: ${suiteNames().join(", ")}`);
  process.exitCode = 1;
}
