import { availableParallelism, constants } from "node:os";
import { parseArgs } from "node:util";
import {
  cappedAllocator,
  formatBytes,
  sharedAllocator,
  trackingAllocator,
  trackingChannel,
  trackingPool,
  workerPool,
} from "allokit";
import { size, userPath, wholeNumber } from "../flags.ts";
import { openInput, replaceFile } from "./files.ts";
import { cipherFile, MIN_BLOCK_BYTES } from "./pipeline.ts";
import { progressBar } from "./progress-bar.ts";

const HELP = `Usage: npm start -- cipher IN OUT --offset N [--memory SIZE] [--threads N]

Shifts every byte of IN by N, wrapping at 256, and writes the result to OUT.
OUT may be IN. It is replaced only once the whole file is done.

  --offset N      0 to 255; 256 - N undoes it
  --memory SIZE   the cap on the blocks in use, at least ${formatBytes(MIN_BLOCK_BYTES)} (default: 8MiB)
  --threads N     the worker threads (default: one for each core)
  -h, --help      show this text`;

interface Settings {
  inputPath: string;
  outputPath: string;
  offset: number;
  budgetBytes: number;
  threads: number;
}

function memoryFlag(text: string): number {
  const bytes = size("--memory", text);
  if (bytes >= MIN_BLOCK_BYTES) return bytes;
  throw new RangeError(
    `--memory: ${formatBytes(bytes)} is too small; one block needs ${formatBytes(MIN_BLOCK_BYTES)}`,
  );
}

function parseCommandLine(args: string[]): Settings | "help" {
  const { values, positionals } = parseArgs({
    args,
    allowPositionals: true,
    options: {
      offset: { type: "string" },
      memory: { type: "string", default: "8MiB" },
      threads: { type: "string", default: String(availableParallelism()) },
      help: { type: "boolean", short: "h" },
    },
  });
  if (values.help) return "help";
  const [input, output, ...extra] = positionals;
  if (!input || !output || extra.length > 0)
    throw new Error("cipher takes two paths, IN and OUT; see --help");
  if (values.offset === undefined) throw new Error("--offset is missing; see --help");
  return {
    inputPath: userPath(input),
    outputPath: userPath(output),
    offset: wholeNumber("--offset", values.offset, 0, 255),
    budgetBytes: memoryFlag(values.memory),
    threads: wholeNumber("--threads", values.threads, 1, 1024),
  };
}

/** Aborts on Ctrl-C or SIGTERM. The listeners stay, since npm passes the same signal on a second time. */
function interruption(): AbortSignal {
  const controller = new AbortController();
  for (const name of ["SIGINT", "SIGTERM"] as const) {
    process.on(name, () => controller.abort(name));
  }
  return controller.signal;
}

/** The composition root: the one place that says which memory, threads and channel the work gets. */
async function run(
  { inputPath, outputPath, offset, budgetBytes, threads }: Settings,
  signal: AbortSignal,
): Promise<string> {
  const startMs = performance.now();
  await using input = await openInput(inputPath);
  using bar = progressBar(process.stderr, (await input.stat()).size);
  await using workers = workerPool({ threads });
  // Each tracker asserts as it is disposed, so the summary is returned only if nothing leaked.
  using allocator = trackingAllocator(
    cappedAllocator(sharedAllocator(), { name: "--memory", maxBytes: budgetBytes }),
  );
  await using pool = trackingPool(workers);
  await using progress = trackingChannel(bar);

  const bytes = await replaceFile(outputPath, signal, (output) =>
    cipherFile({ allocator, pool, progress }, { input, output, offset, budgetBytes, signal }),
  );
  const seconds = (performance.now() - startMs) / 1000;
  return (
    `${formatBytes(bytes)} in ${seconds.toFixed(2)} s (${formatBytes(bytes / seconds)}/s), ` +
    `peak ${formatBytes(allocator.stats().peakBytes)} of ${formatBytes(budgetBytes)}, no leaks`
  );
}

/** `npm start -- cipher …` */
export async function cipherCommand(args: string[]): Promise<void> {
  const settings = parseCommandLine(args);
  if (settings === "help") return console.log(HELP);
  const signal = interruption();
  try {
    console.log(await run(settings, signal));
  } catch (error) {
    if (!signal.aborted) throw error;
    process.exitCode = 128 + constants.signals[signal.reason as "SIGINT" | "SIGTERM"];
    throw new Error(`interrupted; ${settings.outputPath} is as it was`);
  }
}
