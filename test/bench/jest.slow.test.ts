import { expect, test } from "vitest";
import { jestOn } from "../testing/runners.ts";

test("under Jest, a benchmark waits for a promise that a later call returns", async () => {
  const source = `test("waits", async () => {
    let calls = 0;
    const fn = () => (calls++ === 0 ? 0 : new Promise((resolve) => setTimeout(resolve, 2)));
    const { rows } = await require("allokit/bench").budgetBench({ time: 0 }).add("later", fn).run();
    expect(rows[0].latencyNs).toBeGreaterThan(5e5);
  }, 20_000);`;
  const { code, stderr } = await jestOn("a.test.cjs", source, []);
  expect(code, stderr).toBe(0);
});
