import { once } from "node:events";
import { connect } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import autocannon from "autocannon";

/** One run against a server on 127.0.0.1. */
export interface Load {
  port: number;
  connections: number;
  seconds: number;
  bodyBytes: number;
  oversizedBytes: number;
}

/** What the clients saw. */
export interface Outcome {
  /** Ordinary requests by status. */
  statuses: Record<string, number>;
  /** Oversized requests by status. */
  oversized: Record<string, number>;
  /** Answers of 200, to either kind, whose bytes were wrong. */
  wrong: number;
  /** Connection errors and timeouts. */
  errors: number;
  dropped: number;
  /** Of the ordinary requests that got 200. */
  perSecond: number;
  p99Ms: number;
}

const MAX_REQUESTS = 2_000_000;
const WARM_UP_MS = 1000;
const MAX_SECONDS = 90;
const TIMEOUT_SECONDS = 20;
const OVERSIZED_PER_SECOND = 10;
const DROPS_PER_SECOND = 50;

/** A body of its own for each seed, and the answer that it must get. */
function sample(seed: number, bytes: number): { path: string; body: Buffer; expected: Buffer } {
  const offset = 1 + (seed % 63);
  const body = Buffer.alloc(bytes);
  const expected = Buffer.alloc(bytes);
  for (let index = 0, state = seed; index < bytes; index++) {
    state = (Math.imul(state, 1103515245) + 12345) | 0;
    body[index] = state >>> 26;
    expected[index] = (state >>> 26) + offset;
  }
  return { path: `/cipher?offset=${offset}`, body, expected };
}

/** Whether the reads of one response, of which the first may hold its head too, end with `expected`. */
function endsWith(reads: Buffer[], expected: Buffer): boolean {
  let end = expected.length;
  for (const read of reads.toReversed()) {
    const length = Math.min(read.length, end);
    if (expected.compare(read, read.length - length, read.length, end - length, end) !== 0) return false;
    end -= length;
  }
  return end === 0;
}

/** autocannon decodes each answer as text, which nothing here reads, on cores that the servers need. */
function skipText(client: autocannon.Client): void {
  Object.assign(Reflect.get(client, "pipelinedRequests"), { addBody() {} });
}

/**
 * Opens connections, which ask for `/stats` until `start()` makes them post: a busy server accepts one
 * connection to a turn of its event loop, and would take many seconds over them all. Each has a body of
 * its own, so that a block shared by two requests shows as wrong bytes.
 */
function open(port: number, bytes: number, options: { connections: number; overallRate?: number }) {
  const samples = Array.from({ length: options.connections }, (_, seed) => sample(seed, bytes));
  const seen = { statuses: {} as Record<string, number>, latenciesMs: [] as number[], wrong: 0 };
  const firstAnswers: Promise<unknown>[] = [];
  const starts: (() => void)[] = [];
  let onPostAnswered = (): void => {};
  const setupClient = (client: autocannon.Client): void => {
    const { path, body, expected } = samples.pop() as ReturnType<typeof sample>;
    skipText(client);
    let reads: Buffer[] = [];
    let isPosting = false;
    const onResponse = (status: number, _text: string, _context: object, headers: object): void => {
      isPosting = true;
      onPostAnswered();
      seen.statuses[status] = (seen.statuses[status] ?? 0) + 1;
      const [, length] = Object.entries(headers).find(([name]) => /^content-length$/i.test(name)) ?? [];
      if (status === 200 && !(Number(length) === bytes && endsWith(reads, expected))) seen.wrong++;
    };
    client.on("body", (read) => reads.push(read));
    client.on("response", (status, _bytes, ms) => {
      if (isPosting && status === 200) seen.latenciesMs.push(ms);
      reads = [];
    });
    firstAnswers.push(once(client, "response"));
    starts.push(() => client.setRequests([{ method: "POST", path, body, onResponse } as autocannon.Request]));
  };
  const limits = { maxOverallRequests: MAX_REQUESTS, duration: MAX_SECONDS, timeout: TIMEOUT_SECONDS };
  const url = `http://127.0.0.1:${port}/stats`;
  const run = autocannon({ url, setupClient, sampleInt: 50, ...limits, ...options });
  return {
    seen,
    connected: Promise.race([Promise.all(firstAnswers), run]),
    /** Resolves at the first answer to a post. */
    start(): Promise<unknown> {
      for (const start of starts) start();
      const answered = new Promise<void>((resolve) => {
        onPostAnswered = resolve;
      });
      return Promise.race([answered, run]);
    },
    /** Resolves to the number of errors. */
    async stop(): Promise<number> {
      // The promise is also the instance, which its types leave out.
      (run as unknown as autocannon.Instance).stop();
      return (await run).errors;
    },
  };
}

/** Resets connections, in turn halfway through the body and just after it. Returns the way to stop. */
function dropConnections({ port, bodyBytes, seconds }: Load): () => Promise<number> {
  const head = `POST /cipher?offset=1 HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: ${bodyBytes}\r\n\r\n`;
  const whole = Buffer.concat([Buffer.from(head), Buffer.alloc(bodyBytes)]);
  const closes: Promise<unknown>[] = [];
  let dropped = 0;
  const timer = setInterval(() => {
    const socket = connect(port, "127.0.0.1").on("error", () => {});
    const count = closes.push(new Promise((resolve) => socket.on("close", resolve)));
    if (count >= seconds * DROPS_PER_SECOND) clearInterval(timer);
    socket.setTimeout(TIMEOUT_SECONDS * 1000, () => socket.destroy());
    socket.write(count % 2 === 0 ? whole : whole.subarray(0, whole.length >> 1), (error) => {
      if (error) return;
      dropped++;
      socket.resetAndDestroy();
    });
  }, 1000 / DROPS_PER_SECOND);
  return async () => {
    clearInterval(timer);
    await Promise.all(closes);
    return dropped;
  };
}

/** Sends ordinary bodies as fast as they are answered, with oversized ones and dropped connections between. */
export async function runLoad(load: Load): Promise<Outcome> {
  const { port, connections, seconds, bodyBytes, oversizedBytes } = load;
  const oversized = open(port, oversizedBytes, { connections: 2, overallRate: OVERSIZED_PER_SECOND });
  const ordinary = open(port, bodyBytes, { connections });
  await Promise.all([ordinary.connected, oversized.connected]);
  await Promise.all([ordinary.start(), oversized.start(), sleep(WARM_UP_MS)]);
  const warmUps = ordinary.seen.latenciesMs.length;
  const startMs = performance.now();
  const stopDropping = dropConnections(load);
  await sleep(seconds * 1000);
  const elapsedMs = performance.now() - startMs;
  const latenciesMs = Float64Array.from(ordinary.seen.latenciesMs.slice(warmUps)).sort();
  const dropped = await stopDropping();
  const errors = await Promise.all([ordinary.stop(), oversized.stop()]);
  return {
    statuses: ordinary.seen.statuses,
    oversized: oversized.seen.statuses,
    wrong: ordinary.seen.wrong + oversized.seen.wrong,
    errors: errors[0] + errors[1],
    dropped,
    perSecond: (1000 * latenciesMs.length) / elapsedMs,
    p99Ms: latenciesMs[Math.floor(latenciesMs.length * 0.99)] ?? Number.NaN,
  };
}
