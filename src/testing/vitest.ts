import { test as base, expect, type TestAPI, type TestContext } from "vitest";
import { throwFailures } from "../internal/dispose.ts";
import { checkPeer } from "../internal/peers.ts";
import { type AllokitMatchers, matchers } from "./matchers.ts";
import {
  checkParents,
  errorsIn,
  type Optional,
  type Resources,
  resourceFactories,
  type TestResources,
} from "./resources.ts";
import { listingWaits, listWaitsOf } from "./vitest-timeout.ts";
import { prepareContexts } from "./waits/wait-log.ts";

export type { TestResources };

checkPeer("allokit/vitest", "vitest", "3");

// Each major version has other type parameters. All have defaults, so a declaration with none fits all.
declare module "vitest" {
  interface Matchers extends AllokitMatchers {}
  // Before 3.2 there is only this one.
  interface Assertion extends AllokitMatchers {}
}

type Matcher = (...args: never[]) => unknown;

type Fixture<T> = (context: TestContext, use: (resource: T) => Promise<void>) => Promise<void>;

/** Fails a test without throwing: after a throw in a teardown, vitest skips the others and spoils a retry. */
function fail({ result }: TestContext["task"], { name, message, stack }: Error): void {
  if (result === undefined) return;
  result.state = "fail";
  result.errors = [...(result.errors ?? []), { name, message, stack }];
}

/**
 * A resource ends once its fixture is torn down and the test's `onTestFinished` hooks have run, since
 * either may still free something. The teardown comes first, unless `aroundEach` took the fixture.
 */
function fixture<T extends { dispose(): unknown }>(create: () => T): Fixture<T> {
  return async ({ task, onTestFinished }, use) => {
    listWaitsOf(task);
    const resource = create();
    // Those of earlier attempts.
    const earlierErrors = task.result?.errors?.length;
    let stepsLeft = 2;
    let endedEarly = false;
    const step = async (): Promise<void> => {
      endedEarly ||= task.result?.state === "fail" || task.result?.state === "skip";
      if (--stepsLeft > 0) return;
      try {
        await resource.dispose();
      } catch (error) {
        const reported = new Set(task.result?.errors?.slice(earlierErrors).map(({ message }) => message));
        // A test that has failed or was skipped halfway leaks as a matter of course. And a sanitizer's fault may be
        // what it failed with.
        const isNews = (failure: Error): boolean =>
          !endedEarly || (Object(failure).code !== "ERR_LEAK" && !reported.has(failure.message));
        throwFailures(errorsIn(error).filter(isNews), "ending a test");
      }
    };
    onTestFinished(step);
    await use(resource);
    await step().catch((error) => {
      for (const failure of errorsIn(error)) fail(task, failure);
    });
  };
}

/**
 * Returns a `test` whose `allocator`, `pool` and `channel` have these parents. The parents are never disposed.
 *
 * @example const test = testWith({ allocator: sharedAllocator() });
 */
export function testWith(parents: Optional<Resources>): TestAPI<TestResources> {
  checkParents("testWith", parents);
  const factories = resourceFactories(parents);
  return base.extend<TestResources>({
    allocator: fixture(factories.allocator),
    pool: fixture(factories.pool),
    channel: fixture(factories.channel),
  });
}

/**
 * vitest's `test`, which gives each test an `allocator`, a `pool` and a `channel`.
 *
 * A test that leaks any of them fails, and the code frame shows the line that caused the leak.
 *
 * A test that times out lists who waits. Concurrent tests each get their own list. If one takes no fixture, or a
 * hook takes it first, only its matchers' waits are listed, which needs the `expect` of its context and vitest 4.1.
 * A wait costs about 10 µs for its stack. So after 1,000 on one queue or task, most borrow an earlier stack, and
 * the list says "probably at".
 *
 * @example
 * test("frees what it takes", ({ allocator }) => {
 *   allocator.free(encodeUtf8(allocator, "hello"));
 * });
 */
export const test: TestAPI<TestResources> = testWith({});

/** The same matcher, whose waits are listed if the test times out. */
function withWaits(matcher: Matcher): Matcher {
  return function (this: { task?: TestContext["task"] }, ...args) {
    return listingWaits(this.task, () => matcher(...args));
  };
}

const { toHaveNoLeaks, ...awaited } = matchers;

prepareContexts();
expect.extend({
  toHaveNoLeaks,
  ...Object.fromEntries(Object.entries(awaited).map(([name, matcher]) => [name, withWaits(matcher)])),
});
