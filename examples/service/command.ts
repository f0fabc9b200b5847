import { availableParallelism } from "node:os";
import { parseArgs } from "node:util";
import { formatBytes } from "allokit";
import { size, wholeNumber } from "../flags.ts";
import { jsonLines } from "./json-lines.ts";
import { startService } from "./service.ts";
import { wiring } from "./wiring.ts";

const HELP = `Usage: npm start -- serve [--port N] [--body SIZE] [--memory SIZE] [--threads N] [--queue N]

Listens on 127.0.0.1 until Ctrl-C or SIGTERM. The audit log goes to standard output.

  POST /cipher?offset=N   answers with the body, each byte shifted by N (0 to 255)
  GET /stats              what the trackers have counted

  --port N         0 takes a free one (default: 8080)
  --body SIZE      the cap on one request (default: 1MiB)
  --memory SIZE    the cap on all requests together (default: 32MiB)
  --threads N      the worker threads (default: one for each core)
  --queue N        the tasks that may wait for a thread (default: 256)
  --timeout-ms N   the longest wait for a slow client, and at shutdown (default: 30000)
  -h, --help       show this text`;

/** `npm start -- serve …` */
export async function serveCommand(args: string[]): Promise<void> {
  const { values } = parseArgs({
    args,
    options: {
      port: { type: "string", default: "8080" },
      body: { type: "string", default: "1MiB" },
      memory: { type: "string", default: "32MiB" },
      threads: { type: "string", default: String(availableParallelism()) },
      queue: { type: "string", default: "256" },
      "timeout-ms": { type: "string", default: "30000" },
      help: { type: "boolean", short: "h" },
    },
  });
  if (values.help) return console.log(HELP);
  const bodyBytes = size("--body", values.body);
  const memoryBytes = size("--memory", values.memory);
  // Otherwise a client would be told to retry a body that can never fit.
  if (memoryBytes < bodyBytes) throw new RangeError(`--memory must be at least --body, ${values.body}`);
  const threads = wholeNumber("--threads", values.threads, 1, 1024);
  const queue = wholeNumber("--queue", values.queue, 0, 1_000_000);
  const port = wholeNumber("--port", values.port, 0, 65_535);
  const timeoutMs = wholeNumber("--timeout-ms", values["timeout-ms"], 1, 3_600_000);
  const parts = wiring({ bodyBytes, memoryBytes, threads, queue }, jsonLines(process.stdout));
  // The listeners stay, since npm passes the same signal on a second time.
  const interrupted = new Promise((resolve) => process.on("SIGINT", resolve).on("SIGTERM", resolve));
  const service = await startService(parts, { port, timeoutMs, onError: console.error });
  console.error(`listening on ${service.url}`);
  await interrupted;
  const stopped = service.stop();
  // Only now, when the port is closed, so that whoever reads this can rely on that.
  console.error("finishing the open requests");
  // Each tracker asserts as it is disposed, so this returns only if nothing leaked.
  const { memory } = await stopped;
  console.error(`peak ${formatBytes(memory.peakBytes)} of ${formatBytes(memoryBytes)}, no leaks`);
}
