// For the versions of Node on which CI leaves out the long run.
import { expect, test } from "vitest";
import { chaos } from "./chaos.ts";

test.for([
  ["workerPool", [0, 3]],
  ["processPool", [3]],
])("on a %s, the guarantees hold in a short run of chaos", { timeout: 120_000 }, async ([name, seeds]) => {
  expect(Object.keys(await chaos(name, seeds))).toEqual(
    expect.arrayContaining(["resolved", "AbortError", "Error"]),
  );
});
