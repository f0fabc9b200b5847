import { Readable } from "node:stream";
import { gzipSync } from "node:zlib";
import {
  AllokitError,
  type Channel,
  cappedAllocator,
  cappedPool,
  formatBytes,
  heapAllocator,
  processPool,
  type TrackingAllocator,
  trackingAllocator,
  trackingChannel,
  trackingPool,
  workerPool,
} from "allokit";
import { unzipUpload } from "./bomb.ts";
import { caesarCiphered, greedyCaesarCiphered } from "./caesar.ts";
import { listWithTheAnswer } from "./leak.ts";
import { parallelSum } from "./parallel-sum.ts";
import { splitIntoSegments, splitIntoSegmentsWithDebug } from "./polygon.ts";
import { relayMessageToRelevantChannel } from "./relay.ts";
import { sumOddNumbers, sumOddNumbersInTwoPhases } from "./sums.ts";
import { tally } from "./tally/tally.ts";

const discard: Channel = async () => {};

function upTo(last: number): number[] {
  return Array.from({ length: last }, (_, index) => index + 1);
}

function row(what: string, result: unknown, used: string): string {
  return `  ${what.padEnd(22)}${String(result).padEnd(17)}${used}`;
}

function memoryUsed(memory: TrackingAllocator): string {
  const { peakBytes, allocations } = memory.stats();
  return `peak ${formatBytes(peakBytes)}, allocations: ${allocations}`;
}

function errorOf(step: () => unknown): string {
  try {
    step();
  } catch (error) {
    if (error instanceof AllokitError) return String(error).replace(/^/gm, "    ");
    throw error;
  }
  throw new Error("This step of the tour should have failed");
}

async function* bomb(): AsyncGenerator<string> {
  await using pool = processPool({ processes: 1 });
  const gigabyte = Buffer.concat(new Array(256).fill(gzipSync(Buffer.alloc(4 * 1024 * 1024))));
  yield "Node's own gunzip, held to 64 MiB";
  for (const [what, upload] of Object.entries({
    "a good file": gzipSync("Hello!"),
    "a 1 GiB bomb": gigabyte,
  })) {
    const result = await unzipUpload(pool, upload);
    yield result instanceof Error
      ? row(what, "refused", `${result.code} at ${formatBytes(result.used ?? 0)}`)
      : row(what, result, `decoded: ${formatBytes(result.length)}`);
  }
}

function* caesar(): Generator<string> {
  const text = Buffer.from("Xtlnqnx%wthpx&");
  using memory = trackingAllocator(
    cappedAllocator(heapAllocator(), { name: "cipher", maxBytes: text.length }),
  );
  const clear = caesarCiphered(memory, 251, text);
  yield `Caesar cipher of ${text}, capped at its length`;
  yield row("offset 251", Buffer.from(clear), memoryUsed(memory));
  memory.free(clear);
  yield row("greedy version", "refused", errorOf(() => greedyCaesarCiphered(memory, 251, text)).trim());
}

function* sums(): Generator<string> {
  using memory = trackingAllocator(heapAllocator());
  yield "Sum of the odd numbers from 1 to 9";
  yield row("one pass", sumOddNumbers(upTo(9)), "takes no allocator");
  yield row("two phases", sumOddNumbersInTwoPhases(memory, upTo(9)), memoryUsed(memory));
}

async function* busiestPage(): AsyncGenerator<string> {
  using memory = trackingAllocator(cappedAllocator(heapAllocator(), { maxBytes: "64 KiB" }));
  const log = upTo(10_000).map((number) => `GET,/page/${Math.floor(10_000 / number)},200\n`);
  using totals = await tally(memory, Readable.from(log.join("")), { key: 2 });
  const top = `${totals.keyAt(0)}: ${totals.columns.count[0]}`;
  yield `${"Tally of 10,000 rows".padEnd(24)}${top.padEnd(17)}${memoryUsed(memory)}, keys: ${totals.size}`;
}

async function* parallel(): AsyncGenerator<string> {
  await using threads = workerPool({ threads: 2 });
  await using seen = trackingPool(threads);
  const pool = cappedPool(seen, { concurrency: 4 });
  const used = (): string => `tasks so far: ${seen.stats().tasks}, most at once: ${seen.stats().peakPending}`;
  yield "Parallel sum of 1 to 10, doubled, on a pool capped at 4 runs";
  yield row("one sum", await parallelSum(pool, upTo(10)), used());
  const results = await Promise.all(upTo(100).map(() => parallelSum(pool, upTo(10))));
  yield row("a hundred at once", [...new Set(results)].join(), used());
}

async function* relay(): AsyncGenerator<string> {
  yield "Relay";
  for (const message of ["this is CONFIDENTIAL", "this is CONFITURE"]) {
    await using sendVip = trackingChannel(discard);
    await using sendEveryone = trackingChannel(discard);
    await relayMessageToRelevantChannel(message, { sendVip, sendEveryone });
    const [vip, everyone] = [sendVip.stats().messages, sendEveryone.stats().messages];
    yield row(message, vip > 0 ? "to the VIPs" : "to everyone", `messages: ${vip + everyone}`);
  }
}

async function* polygon(): AsyncGenerator<string> {
  await using debug = trackingChannel(discard, { keep: 1 });
  const triangle = [
    { x: 0, y: 0 },
    { x: 4, y: 0 },
    { x: 0, y: 3 },
  ];
  yield "Segments of a triangle";
  yield row("pure", splitIntoSegments(triangle).length, "takes no channel");
  const { length } = await splitIntoSegmentsWithDebug(debug, triangle);
  yield row("with debug output", length, `messages: ${debug.stats().messages}, last: ${debug.messages()}`);
}

function* leak(): Generator<string> {
  using memory = trackingAllocator(heapAllocator(), { stacks: true });
  const list = listWithTheAnswer(memory);
  yield "Leak";
  yield row("before dispose()", `[${list.items}]`, memoryUsed(memory));
  yield errorOf(() => memory.assertNoLeaks());
  list.dispose();
  yield row("after dispose()", `[${list.items}]`, `leaks: ${memory.leaks().length}`);
}

/** Runs every example, and prints its result and what it used. */
export async function tour(print: Channel): Promise<void> {
  for (const example of [bomb, caesar, sums, busiestPage, parallel, relay, polygon, leak]) {
    for await (const line of example()) await print(line);
  }
}
