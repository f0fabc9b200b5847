// npm run bench: has the contenders of each workload take turns, and reports their medians.
import { fork } from "node:child_process";
import { once } from "node:events";
import { availableParallelism, cpus } from "node:os";
import { parseArgs } from "node:util";
import { type Figures, summary } from "./summary.ts";
import { loadSuite, suiteNames, type Workload } from "./workload.ts";

const HELP = `Usage: npm run bench [-- WORD… [--rounds N] [--only NAME]… [--list]]

Runs the workloads whose suite and title contain every WORD. The suites are: ${suiteNames().join(", ")}.

  --rounds N    the processes for each contender (default: 5)
  --only NAME   just the contenders whose name contains NAME; may be repeated
  --list        show the workloads and their contenders, and run nothing`;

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

/** A shared machine has spells at half speed. Taking turns spreads them over all the contenders. */
async function compete(
  suite: string,
  workload: Workload,
  names: string[],
  rounds: number,
): Promise<string[]> {
  const results = new Map(names.map((name) => [name, [] as Figures[]]));
  for (let round = 0; round < rounds; round++) {
    for (const [name, figures] of results) figures.push(await measure(suite, workload.title, name));
  }
  return summary(results, workload.ratios ?? []);
}

async function main(): Promise<void> {
  const { values, positionals: words } = parseArgs({
    allowPositionals: true,
    options: {
      rounds: { type: "string", default: "5" },
      only: { type: "string", multiple: true, default: [""] },
      list: { type: "boolean" },
      help: { type: "boolean", short: "h" },
    },
  });
  if (values.help) return console.log(HELP);
  if (!/^[1-9]\d*$/.test(values.rounds)) throw new Error(`--rounds must be 1 or more, got ${values.rounds}`);
  const rounds = Number(values.rounds);

  console.log(`Node ${process.version}, ${availableParallelism()} cores of ${cpus()[0]?.model}`);
  console.log(`Each figure is the median of the processes (${rounds}), with their range.`);
  let matches = 0;
  for (const suite of suiteNames()) {
    for (const workload of await loadSuite(suite)) {
      const heading = `${suite}: ${workload.title}`;
      const names = Object.keys(workload.contenders).filter((name) =>
        values.only.some((part) => name.includes(part)),
      );
      if (names.length === 0 || !words.every((word) => heading.includes(word))) continue;
      matches++;
      console.log(`\n${heading}`);
      let lines = names;
      if (workload.skip !== undefined) lines = [`skipped: ${workload.skip}`];
      else if (!values.list) lines = await compete(suite, workload, names, rounds);
      for (const line of lines) console.log(`  ${line}`);
    }
  }
  if (matches === 0) throw new Error("no workload matches; --list shows them all");
}

try {
  await main();
} catch (error) {
  console.error(`error: ${(error as Error).message}`);
  process.exitCode = 1;
}
