import { runInThisContext } from "node:vm";
import { attempt, isThenable } from "../internal/calls/calls.ts";
import { checkPeer } from "../internal/peers.ts";
import { nowMs } from "../platform/clock.ts";
import { libraryFile } from "../platform/stack/user-frames.ts";

checkPeer("allokit/bench", "tinybench", "2.9");

/** A case, with its resources bound. */
export interface Operation {
  readonly call: () => unknown;
  readonly isAsync: boolean;
}

/** How long to go on. Both bounds must be reached. */
export interface Duration {
  readonly timeMs: number;
  readonly iterations: number;
}

/** tinybench's figures for a sample, in milliseconds. */
interface Latency {
  readonly mean: number;
  readonly moe: number;
}

/** A sample is at least this long, so that reading the clock is a small part of it. */
const SAMPLE_MS = 0.02;

/** Ends a pass that took a case for synchronous, because its first call returned no promise. */
export class UnexpectedPromise extends Error {
  readonly promise: PromiseLike<unknown>;

  constructor(promise: PromiseLike<unknown>) {
    super("A synchronous case returned a promise");
    this.promise = promise;
  }
}

/**
 * Calls an operation `count` times, awaiting it only if it is async.
 *
 * @throws {UnexpectedPromise} When it is not, and returns a promise.
 */
export function repeat({ call, isAsync }: Operation, count: number): Promise<void> | undefined {
  if (isAsync) return repeatAsync(call, count);
  for (let index = 0; index < count; index++) {
    const result = call();
    if (typeof result === "object" && isThenable(result)) throw new UnexpectedPromise(result);
  }
  return undefined;
}

async function repeatAsync(call: () => unknown, count: number): Promise<void> {
  for (let index = 0; index < count; index++) await call();
}

/** Warms the operation up, and returns how many calls fill a sample. */
async function warmUp(operation: Operation, timeMs: number): Promise<number> {
  let batch = 1;
  for (const endMs = nowMs() + timeMs; nowMs() < endMs; ) {
    const startMs = nowMs();
    await repeat(operation, batch);
    if (nowMs() - startMs < SAMPLE_MS) batch *= 2;
  }
  return batch;
}

/** Jest lets a test neither import nor require an ES module, so this asks Node's own loader, outside it. */
function requireTinybench(): typeof import("tinybench") {
  try {
    const { getBuiltinModule }: NodeJS.Process = runInThisContext("process");
    return getBuiltinModule("module").createRequire(libraryFile())("tinybench");
  } catch (cause) {
    throw new Error(
      "budgetBench runs on tinybench, which could not be loaded: npm install --save-dev tinybench",
      { cause },
    );
  }
}

/** The mean time of one call, and the half-width of its 95% confidence interval. */
export async function time(
  operation: Operation,
  duration: Duration,
): Promise<{ latencyNs: number; marginNs: number }> {
  const { Bench } = await import("tinybench").catch(requireTinybench);
  const batch = await warmUp(operation, duration.timeMs / 4);
  const bench = new Bench({
    time: duration.timeMs,
    iterations: duration.iterations,
    // Under fake timers its own clock stands still, and it would never finish.
    now: nowMs,
    warmup: false,
    throws: true,
  });
  // Kept from tinybench, which under Jest is in another realm and would throw a copy of it.
  let unexpected: UnexpectedPromise | undefined;
  function sample(): Promise<void> | undefined {
    try {
      return repeat(operation, batch);
    } catch (error) {
      if (error instanceof UnexpectedPromise) unexpected = error;
      throw error;
    }
  }
  // Told whether the function is async, tinybench does not call it to find out.
  bench.add("case", sample, { async: operation.isAsync });
  // Version 2, which vitest 3 and 4 bring with them, has no `runSync`, and no `latency` around its figures.
  const [task] = await attempt(() =>
    operation.isAsync || !bench.runSync ? bench.run() : bench.runSync(),
  ).catch((error: unknown) => Promise.reject(unexpected ?? error));
  const result = task?.result as unknown as Latency & { latency?: Latency };
  const { mean, moe } = result.latency ?? result;
  return { latencyNs: (mean * 1e6) / batch, marginNs: (moe * 1e6) / batch };
}
