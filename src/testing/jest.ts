// Jest supplies this module itself, so it need not be installed.
import { expect } from "@jest/globals";
import { throwFailures } from "../internal/dispose.ts";
import { checkFunction } from "../internal/options.ts";
import { type AllokitMatchers, matchers } from "./matchers.ts";
import { disposeResources, type TestResources, testingResources } from "./resources.ts";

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
 * Makes the body of a Jest test that is given an `allocator`, a `pool` and a `channel`, and fails if it
 * leaks any of them. The values of a `test.each` row follow the resources.
 *
 * @example
 * test("frees what it takes", withResources(({ allocator }) => {
 *   allocator.free(encodeUtf8(allocator, "hello"));
 * }));
 */
export function withResources<Row extends unknown[] = []>(
  body: (resources: TestResources, ...row: Row) => unknown,
): (...row: Row) => Promise<void> {
  checkFunction("withResources: body", body);
  // It declares no parameter, or Jest would wait for it to call `done`.
  return async (...row) => {
    const resources = testingResources();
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
