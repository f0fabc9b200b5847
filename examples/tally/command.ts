import { parseArgs, promisify } from "node:util";
import { cappedAllocator, pageAllocator } from "allokit";
import { size, userPath, wholeNumber } from "../flags.ts";
import { readInput } from "./input.ts";
import { progressLine } from "./progress-line.ts";
import { report } from "./report.ts";
import { tally } from "./tally.ts";

const HELP = `Usage: npm start -- tally FILE --key N [--sum N] [--top N] [--header] [--delimiter C] [--memory SIZE]

Groups the rows of a delimited log by one column. Prints each key, its count and its sum,
with tabs between, the largest count first. FILE may be gzipped, and - reads stdin.

  --key N         the column to group by, counted from 1
  --sum N         a column of numbers to add up
  --top N         print only the first N keys
  --header        skip the first row
  --delimiter C   one character, or \\t for a tab (default: a comma)
  --memory SIZE   the cap on the keys and their totals (default: 1GiB)
  -h, --help      show this text`;

const OPTIONS = {
  key: { type: "string" },
  sum: { type: "string" },
  top: { type: "string" },
  header: { type: "boolean" },
  delimiter: { type: "string" },
  memory: { type: "string", default: "1GiB" },
  help: { type: "boolean", short: "h" },
} as const;

function delimiterFlag(text: string | undefined): string | undefined {
  if (text === "\\t" || text === "tab") return "\t";
  if (text === undefined || /^[^"\r\n\x80-\uffff]$/.test(text)) return text;
  throw new RangeError(
    `--delimiter must be one ASCII character other than a quote, got ${JSON.stringify(text)}`,
  );
}

function countFlag(flag: string, text: string | undefined, min: number): number | undefined {
  return text === undefined ? undefined : wholeNumber(flag, text, min, 1e9);
}

/** `npm start -- tally …` */
export async function tallyCommand(args: string[]): Promise<void> {
  const { values, positionals } = parseArgs({ args, options: OPTIONS, allowPositionals: true });
  if (values.help) return console.log(HELP);
  const [path, ...extra] = positionals;
  if (!path || extra.length > 0) throw new Error("tally takes one FILE, or - for stdin; see --help");
  const key = countFlag("--key", values.key, 1);
  if (key === undefined) throw new Error("--key is missing; see --help");
  const sum = countFlag("--sum", values.sum, 1);
  const format = { key, sum, header: values.header, delimiter: delimiterFlag(values.delimiter) };
  const top = countFlag("--top", values.top, 0);
  const maxBytes = size("--memory", values.memory);

  const pages = pageAllocator();
  const capped = cappedAllocator(pages, { name: "--memory", maxBytes });
  const progress = progressLine(process.stderr);
  const log = readInput(path === "-" ? path : userPath(path), progress);
  using totals = await tally(capped, log, format).finally(progress[Symbol.dispose]);
  // It resolves once stdout is done with the bytes, so that they can be overwritten.
  const print = promisify<Uint8Array, void>(process.stdout.write.bind(process.stdout));
  // Outside the cap, so that a refusal can never cut the report short.
  await report(pages, print, totals, { top, hasSums: sum !== undefined }).catch((error) => {
    // A reader such as `head` has seen enough.
    if (error.code !== "EPIPE") throw error;
  });
}
