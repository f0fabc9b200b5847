// Jest supplies this module itself, so it need not be installed.
import { expect } from "@jest/globals";
import { checkFunction } from "../common/options.ts";
import { throwFailures } from "../internal/dispose.ts";
import { type AllokitMatchers, matchers } from "./matchers.ts";
import {
  checkParents,
  disposeResources,
  type Optional,
  type Resources,
  type TestResources,
  testingResources,
} from "./resources.ts";

export type { TestResources };

// For the global `expect` of @types/jest, and then for the one imported from @jest/globals.
declare global {
  namespace jest {
    interface Matchers<R> extends AllokitMatchers {}
  }
}

declare module "expect" {
  interface Matchers<R> extends AllokitMatchers {}
}

/**
 * Wraps a Jest test so that it gets an `allocator`, a `pool` and a `channel`, and fails on a leak.
 *
 * The values of a `test.each` row come after the resources. `parents` go under the resources, and are never disposed.
 *
 * @example
 * test("frees what it takes", withResources(({ allocator }) => {
 *   allocator.free(encodeUtf8(allocator, "hello"));
 * }));
 */
export function withResources<Row extends unknown[] = []>(
  body: (resources: TestResources, ...row: Row) => unknown,
  parents: Optional<Resources> | undefined,
): (...row: Row) => Promise<void>;
// Last, because `bodies.map(withResources)` takes its type from the last overload.
export function withResources<Row extends unknown[] = []>(
  body: (resources: TestResources, ...row: Row) => unknown,
): (...row: Row) => Promise<void>;
export function withResources(
  body: (resources: TestResources, ...row: unknown[]) => unknown,
  ...extras: unknown[]
): (...row: unknown[]) => Promise<void> {
  checkFunction("withResources: body", body);
  // `map` and `forEach` pass two arguments more.
  const parents = (extras.length === 1 ? extras[0] : undefined) as Optional<Resources> | undefined;
  checkParents("withResources", parents);
  // It declares no parameter, or Jest would wait for it to call `done`.
  return async (...row) => {
    const resources = testingResources(parents);
    try {
      await body(resources, ...row);
    } catch (error) {
      // A test that stops halfway leaks, and that report must not hide why it stopped.
      await disposeResources(resources);
      throw error;
    }
    throwFailures(await disposeResources(resources), "ending a test");
  };
}

expect.extend(matchers);
