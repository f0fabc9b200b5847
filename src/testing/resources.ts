import { type Allocator, checkAllocator } from "../allocator/allocator.ts";
import { heapAllocator } from "../allocator/heap.ts";
import { Tracker, type TrackingAllocator } from "../allocator/tracking.ts";
import type { Channel } from "../channel/channel.ts";
import { type TrackingChannel, trackingChannel } from "../channel/tracking.ts";
import { checkFunction, checkNoOptions, checkOptions } from "../common/options.ts";
import { failuresOfDisposing, forEachDespiteFailures } from "../internal/dispose.ts";
import { isProxy } from "../platform/kinds.ts";
import { checkPool, type ThreadPool } from "../pool/pool.ts";
import type { TrackingPool } from "../pool/tracking.ts";
import { type DebugAllocator, debugAllocator } from "./debug-allocator.ts";
import { reportingFaults } from "./sanitizer-faults.ts";
import { type InlineTestingOptions, inlineTestingPool, testingPool } from "./testing-pool.ts";

/** An allocator, a pool and a channel, as given to a measured, swept or benchmarked function. */
export interface Resources {
  allocator: Allocator;
  pool: ThreadPool;
  /** A channel for messages of any type. */
  // biome-ignore lint/suspicious/noExplicitAny: `unknown` would fit only one of the two
  channel: Channel<any>;
}

/** The resources that vitest or Jest gives a test. Each attempt of each test gets new ones. */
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

/** Whether the first argument is one that a container or an array method passes to any factory. */
function isFactoryArgument(first: unknown, second: unknown): boolean {
  if (typeof first === "object" && first !== null && "alloc" in first) return false;
  if (first === undefined || typeof second === "number") return true;
  checkNoOptions("testingAllocator", [first], "For a limit, use cappedAllocator");
  return isProxy(first) || (first as object | null)?.constructor?.name === "Object";
}

/**
 * Creates an allocator for tests, which reports leaks, invalid frees and stray writes with their lines.
 *
 * It is a tracker with stacks, over a `debugAllocator`, over `parent`. The default parent is the heap.
 * `assertNoLeaks()` and disposal do the checks.
 *
 * @example using allocator = testingAllocator(sharedAllocator());
 */
export function testingAllocator(parent: Allocator | undefined): TrackingAllocator;
// Last, because a container infers the type of a factory from its last overload.
export function testingAllocator(): TrackingAllocator;
export function testingAllocator(given?: Allocator, ...none: unknown[]): TrackingAllocator {
  checkNoOptions("testingAllocator", none, "For a limit, use cappedAllocator");
  const parent = isFactoryArgument(given, none[0]) ? heapAllocator() : (given as Allocator);
  checkAllocator("testingAllocator: parent", parent);
  return new TestingAllocator(debugAllocator(parent));
}

/** A channel that drops each message. */
export async function discard(): Promise<void> {}

/**
 * Creates a channel for tests, which keeps every message and reports a send that was not awaited.
 *
 * `messages()` returns what was delivered. The default `parent` discards the messages.
 *
 * @example await using channel = testingChannel();
 */
export function testingChannel<T = string>(parent: Channel<T> = discard, ...none: []): TrackingChannel<T> {
  checkNoOptions("testingChannel", none, "For a limit, use cappedChannel");
  return reportingFaults(trackingChannel(parent, { stacks: true, keep: Infinity }));
}

/** As `Partial`, but a field may be `undefined` under `exactOptionalPropertyTypes` too. */
export type Optional<T> = { [Key in keyof T]?: T[Key] | undefined };

/** Checks options that may hold the three parents, and the `other` names. */
export function checkParents(
  where: string,
  options: Optional<Resources> | undefined,
  other: readonly string[] = [],
): void {
  checkOptions(where, options, [...other, "allocator", "pool", "channel"]);
  const { allocator, pool, channel } = options ?? {};
  if (allocator !== undefined) checkAllocator(`${where}: allocator`, allocator);
  if (pool !== undefined) checkPool(`${where}: pool`, pool);
  if (channel !== undefined) checkFunction(`${where}: channel`, channel);
}

/** How each testing resource is made, for a runner that makes only those which a test asks for. */
export function resourceFactories(
  { allocator, pool, channel }: Optional<Resources> = {},
  scratch?: InlineTestingOptions,
): { [Name in keyof TestResources]: () => TestResources[Name] } {
  return {
    allocator: () => testingAllocator(allocator),
    pool: () => (pool === undefined ? inlineTestingPool(scratch) : testingPool(pool)),
    channel: () => testingChannel(channel),
  };
}

/** The three testing resources. `scratch` applies to the default pool only. */
export function testingResources(
  parents?: Optional<Resources>,
  scratch?: InlineTestingOptions,
): TestResources {
  const { allocator, pool, channel } = resourceFactories(parents, scratch);
  return { allocator: allocator(), pool: pool(), channel: channel() };
}

/** Disposes the three resources, and resolves to the leaks and stray writes that they report. */
export async function disposeResources({ allocator, pool, channel }: TestResources): Promise<Error[]> {
  const failures = await failuresOfDisposing([allocator, pool, channel]);
  return failures.flatMap(errorsIn);
}

/** The single errors of a failed disposal. */
export function errorsIn(failure: unknown): Error[] {
  return failure instanceof AggregateError ? failure.errors.flatMap(errorsIn) : [failure as Error];
}
