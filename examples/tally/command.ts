import { parseArgs } from "node:util";
import { type Allocator, cappedAllocator } from "allokit";
import { size, userPath, wholeNumber } from "../flags.ts";
import { readInput } from "./input.ts";
import { progressLine } from "./progress-line.ts";
import { report } from "./report.ts";
import { roomyHeap } from "./roomy-heap.ts";
import type { Format } from "./row-reader.ts";
import { type Totals, tally } from "./tally.ts";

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

/** Bounds the address space that one block takes before it needs it. */
const MAX_ROOM_BYTES = 256 * 1024 * 1024;

interface Settings {
  path: string;
  format: Format;
  top: number | undefined;
  maxBytes: number;
}

function delimiterFlag(text: string): string {
  const delimiter = text === "\\t" || text === "tab" ? "\t" : text;
  if (delimiter.length === 1 && delimiter < "\x80" && !'"\r\n'.includes(delimiter)) return delimiter;
  throw new RangeError(
    `--delimiter must be one ASCII character other than a quote, got ${JSON.stringify(text)}`,
  );
}

function countFlag(flag: string, text: string | undefined, min: number): number | undefined {
  return text === undefined ? undefined : wholeNumber(flag, text, min, 1e9);
}

function parseCommandLine(args: string[]): Settings | "help" {
  const { values, positionals } = parseArgs({
    args,
    allowPositionals: true,
    options: {
      key: { type: "string" },
      sum: { type: "string" },
      top: { type: "string" },
      header: { type: "boolean" },
      delimiter: { type: "string", default: "," },
      memory: { type: "string", default: "1GiB" },
      help: { type: "boolean", short: "h" },
    },
  });
  if (values.help) return "help";
  const [path, ...extra] = positionals;
  if (!path || extra.length > 0) throw new Error("tally takes one FILE, or - for stdin; see --help");
  const key = countFlag("--key", values.key, 1);
  if (key === undefined) throw new Error("--key is missing; see --help");
  const sum = countFlag("--sum", values.sum, 1);
  return {
    path: path === "-" ? path : userPath(path),
    format: { key, sum, header: values.header, delimiter: delimiterFlag(values.delimiter) },
    top: countFlag("--top", values.top, 0),
    maxBytes: size("--memory", values.memory),
  };
}

/** Resolves once stdout is done with `bytes`, so that they can be overwritten. */
function print(bytes: Uint8Array): Promise<void> {
  return new Promise((resolve, reject) => {
    process.stdout.write(bytes, (error) => (error ? reject(error) : resolve()));
  });
}

async function tallyInput(allocator: Allocator, { path, format }: Settings): Promise<Totals> {
  using progress = progressLine(process.stderr);
  return await tally(allocator, readInput(path, progress), format);
}

/** `npm start -- tally …` */
export async function tallyCommand(args: string[]): Promise<void> {
  const settings = parseCommandLine(args);
  if (settings === "help") return console.log(HELP);
  const { maxBytes, top, format } = settings;
  const heap = roomyHeap(Math.min(maxBytes, MAX_ROOM_BYTES));
  using totals = await tallyInput(cappedAllocator(heap, { name: "--memory", maxBytes }), settings);
  try {
    // Outside the cap, so that a refusal can never cut the report short.
    await report(heap, print, totals, { top, hasSums: format.sum !== undefined });
  } catch (error) {
    // A reader such as `head` has seen enough.
    if ((error as NodeJS.ErrnoException).code !== "EPIPE") throw error;
  }
}
