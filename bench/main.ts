// npm run bench: has the contenders of each workload take turns, and reports their medians.
import { fork } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { availableParallelism, cpus } from "node:os";
import { parseArgs } from "node:util";
import { isExtra } from "./extras.ts";
import { type Figures, markdown, type Rounds, type Statistics, statisticsOf, summary } from "./summary.ts";
import { loadSuite, suiteNames, type Workload } from "./workload.ts";

const HELP = `Usage: npm run bench [-- WORD… OPTION…]

Runs the workloads whose suite and title contain every WORD. The suites are: ${suiteNames().join(", ")}.

  --suite NAME     just this suite; may be repeated
  --rounds N       the processes for each contender (default: 3)
  --scale N        warm up and time each contender N times as long (default: 1)
  --only NAME      just the contenders whose name contains NAME; may be repeated
  --all            also the contenders that no published figure needs
  --json FILE      also write the results as JSON, with every round
  --markdown FILE  also write the results as a table
  --list           show the workloads and their contenders, and run nothing`;

const CONTENDER_TIMEOUT_MS = 300_000;

/** A workload, and those of its contenders that are to run. */
interface Choice {
  readonly suite: string;
  readonly workload: Workload;
  readonly names: readonly string[];
}

interface Result extends Statistics {
  suite: string;
  title: string;
  rounds: Record<string, readonly Figures[]>;
}

function readArguments() {
  const { values, positionals: words } = parseArgs({
    allowPositionals: true,
    options: {
      suite: { type: "string", multiple: true, default: suiteNames() },
      rounds: { type: "string", default: "3" },
      scale: { type: "string", default: "1" },
      only: { type: "string", multiple: true },
      all: { type: "boolean" },
      json: { type: "string" },
      markdown: { type: "string" },
      list: { type: "boolean" },
      help: { type: "boolean", short: "h" },
    },
  });
  for (const name of ["rounds", "scale"] as const) {
    if (!/^[1-9]\d*$/.test(values[name])) throw new Error(`--${name} must be 1 or more, got ${values[name]}`);
  }
  const unknown = values.suite.find((name) => !suiteNames().includes(name));
  if (unknown !== undefined) throw new Error(`there is no suite ${unknown}; see --help`);
  return { ...values, words, rounds: Number(values.rounds) };
}

type Arguments = ReturnType<typeof readArguments>;

async function choose({ suite: suites, words, only, all }: Arguments): Promise<Choice[]> {
  const choices: Choice[] = [];
  for (const suite of suites) {
    for (const workload of await loadSuite(suite)) {
      const names = Object.keys(workload.contenders).filter((name) =>
        only ? only.some((part) => name.includes(part)) : all || !isExtra(suite, name),
      );
      const isNamed = words.every((word) => `${suite}: ${workload.title}`.includes(word));
      if (isNamed && names.length > 0) choices.push({ suite, workload, names });
    }
  }
  if (choices.length === 0) throw new Error("no workload matches; --list shows them all");
  return choices;
}

async function measure({ suite, workload }: Choice, name: string, scale: string): Promise<Figures> {
  const child = fork(new URL("./contender.js", import.meta.url), [suite, workload.title, name, scale], {
    timeout: CONTENDER_TIMEOUT_MS,
  });
  let figures: Figures | undefined;
  child.on("message", (message) => {
    figures = message as Figures;
  });
  await once(child, "close");
  if (figures === undefined) throw new Error(`${name} gave no figures for "${workload.title}"`);
  return figures;
}

/** A shared machine is sometimes slow for a while. Taking turns spreads that over all the contenders. */
async function compete(choice: Choice, { rounds, scale }: Arguments): Promise<Rounds> {
  const results = new Map(choice.names.map((name) => [name, [] as Figures[]]));
  for (let round = 0; round < rounds; round++) {
    for (const [name, figures] of results) figures.push(await measure(choice, name, scale));
  }
  return results;
}

function fail(error: unknown): void {
  console.error(`error: ${(error as Error).message}`);
  process.exitCode = 1;
}

async function main(): Promise<void> {
  const args = readArguments();
  if (args.help) return console.log(HELP);
  const choices = await choose(args);
  const machine = `Node ${process.version}, ${availableParallelism()} cores of ${cpus()[0]?.model}`;
  const method = `Each figure is the median of the processes (${args.rounds}), with their range.`;
  console.log(`${machine}\n${method}`);

  const workloads: Result[] = [];
  const save = (): void => {
    if (args.json) writeFileSync(args.json, `${JSON.stringify({ machine, workloads }, null, 2)}\n`);
    if (args.markdown) writeFileSync(args.markdown, `${machine}. ${method}\n\n${markdown(workloads)}`);
  };
  const show = (lines: readonly string[]): void => console.log(lines.map((line) => `  ${line}`).join("\n"));
  for (const choice of choices) {
    const { suite, workload, names } = choice;
    const { title, skip, ratios = [] } = workload;
    console.log(`\n${suite}: ${title}`);
    if (skip !== undefined || args.list) {
      show(skip === undefined ? names : [`skipped: ${skip}`]);
      continue;
    }
    // One broken workload, or an interruption, must not cost the results of the others.
    const results = await compete(choice, args).catch(fail);
    if (!results) continue;
    show(summary(results, ratios));
    workloads.push({ suite, title, ...statisticsOf(results, ratios), rounds: Object.fromEntries(results) });
    save();
  }
}

await main().catch(fail);
