import { test as base, expect, type TestAPI, type TestContext } from "vitest";
import type { TrackingAllocator } from "../allocator/tracking.ts";
import type { TrackingChannel } from "../channel/tracking.ts";
import type { TrackingPool } from "../pool/tracking.ts";
import { type AllokitMatchers, matchers } from "./matchers.ts";
import { testingAllocator, testingChannel, testingPool } from "./resources.ts";

/** What `test` gives each test. Every attempt of every test gets its own. */
export interface TestResources {
  /** A `testingAllocator()`. */
  allocator: TrackingAllocator;
  /** A `testingPool()`. */
  pool: TrackingPool;
  /** A `testingChannel()`, for messages of any type. */
  channel: TrackingChannel<unknown>;
}

declare module "vitest" {
  // biome-ignore lint/suspicious/noExplicitAny: it must repeat vitest's own declaration
  interface Matchers<T = any> extends AllokitMatchers {}
}

type Fixture<T> = (context: TestContext, use: (resource: T) => Promise<void>) => Promise<void>;

function fixture<T extends { dispose(): unknown }>(create: () => T): Fixture<T> {
  return ({ onTestFinished }, use) => {
    const resource = create();
    // Not in the fixture's own teardown, where vitest would report a throw twice.
    onTestFinished(async ({ task }) => {
      try {
        await resource.dispose();
      } catch (error) {
        // A test that has failed or was skipped halfway leaks as a matter of course.
        const endedEarly = task.result?.state === "fail" || task.result?.state === "skip";
        if (!endedEarly || (error as { code?: unknown }).code !== "ERR_LEAK") throw error;
      }
    });
    return use(resource);
  };
}

/**
 * vitest's `test`, with an `allocator`, a `pool` and a `channel`. A test that leaks any of them fails,
 * and the code frame shows the line that acquired what it leaked.
 *
 * @example
 * test("frees what it takes", ({ allocator }) => {
 *   allocator.free(encodeUtf8(allocator, "hello"));
 * });
 */
export const test: TestAPI<TestResources> = base.extend<TestResources>({
  allocator: fixture(() => testingAllocator()),
  pool: fixture(() => testingPool()),
  channel: fixture(() => testingChannel<unknown>()),
});

expect.extend(matchers);
