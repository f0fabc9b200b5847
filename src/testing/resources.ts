import type { Allocator } from "../allocator/allocator.ts";
import { heapAllocator } from "../allocator/heap.ts";
import { Tracker, type TrackingAllocator } from "../allocator/tracking.ts";
import type { Channel } from "../channel/channel.ts";
import { type TrackingChannel, trackingChannel } from "../channel/tracking.ts";
import { failuresOfDisposing, forEachDespiteFailures } from "../internal/dispose.ts";
import { checkNoOptions } from "../internal/options.ts";
import { inlinePool } from "../pool/inline.ts";
import type { ThreadPool } from "../pool/pool.ts";
import { type TrackingPool, trackingPool } from "../pool/tracking.ts";
import { type DebugAllocator, debugAllocator } from "./debug-allocator.ts";

/** One of each resource, as a measured, swept or benchmarked function is given them. */
export interface Resources {
  allocator: Allocator;
  pool: ThreadPool;
  /** Fits a function that sends any type of message, and a channel of any type fits it. */
  // biome-ignore lint/suspicious/noExplicitAny: `unknown` would fit only one of the two
  channel: Channel<any>;
}

/** What a test is given. Every attempt of every test gets its own. */
export interface TestResources {
  /** A `testingAllocator()`. */
  allocator: TrackingAllocator;
  /** A `testingPool()`. */
  pool: TrackingPool;
  /** A `testingChannel()`, for messages of any type. */
  channel: TrackingChannel<unknown>;
}

class TestingAllocator extends Tracker {
  readonly #debug: DebugAllocator;

  constructor(debug: DebugAllocator) {
    super("testingAllocator", debug, { stacks: true });
    this.#debug = debug;
  }

  override assertNoLeaks(): void {
    this.#debug.check();
    super.assertNoLeaks();
  }

  override dispose(): void {
    const steps = [() => this.#debug.dispose(), () => super.dispose()];
    forEachDespiteFailures(steps, "disposing a testing allocator", (step) => step());
  }
}

/**
 * The allocator for tests: it tracks with stacks, over a `debugAllocator`. `assertNoLeaks()` and
 * disposal report stray writes as well as leaks.
 *
 * @example using allocator = testingAllocator();
 */
export function testingAllocator(...none: []): TrackingAllocator {
  checkNoOptions("testingAllocator", none, "For a limit, use cappedAllocator");
  return new TestingAllocator(debugAllocator(heapAllocator()));
}

/**
 * The pool for tests: it tracks with stacks, and runs tasks on the calling thread unless given a parent.
 *
 * @example await using pool = testingPool();
 */
export function testingPool(parent: ThreadPool = inlinePool(), ...none: []): TrackingPool {
  checkNoOptions("testingPool", none, "For a limit, use cappedPool");
  return trackingPool(parent, { stacks: true });
}

/**
 * The channel for tests: it tracks with stacks, and `messages()` returns all that were delivered.
 *
 * @example await using channel = testingChannel();
 */
export function testingChannel<T = string>(
  parent: Channel<T> = async () => {},
  ...none: []
): TrackingChannel<T> {
  checkNoOptions("testingChannel", none, "For a limit, use cappedChannel");
  return trackingChannel(parent, { stacks: true, keep: Infinity });
}

/** The three testing resources. */
export function testingResources({ pool, channel }: Partial<Resources> = {}): TestResources {
  return { allocator: testingAllocator(), pool: testingPool(pool), channel: testingChannel(channel) };
}

/** Disposes the three resources, and resolves to the leaks and stray writes that they report. */
export async function disposeResources({ allocator, pool, channel }: TestResources): Promise<Error[]> {
  const failures = await failuresOfDisposing([allocator, pool, channel]);
  return failures.flatMap((failure) => (failure instanceof AggregateError ? failure.errors : [failure]));
}
