import { inlinePool, processPool, workerPool } from "allokit";
import { expect, test, vi } from "vitest";
import { read, useBoth } from "../fixtures/life.js";
import { freshPath } from "../workers/pools.ts";

test("on every pool, a close that hangs is reported, and disposal ends", async () => {
  const checks = [workerPool, processPool, inlinePool].map(async (create) => {
    const [log, onError] = [freshPath(), vi.fn()];
    const pool = create({ data: { log, close: "hang" }, onError });
    await pool.run(useBoth);
    await pool.dispose();
    expect(onError.mock.calls).toMatchObject([[{ message: expect.stringMatching(/more than 5000 ms/) }]]);
    expect(read(log)).toBe("open a\nopen b\nclose b\n");
  });
  await Promise.all(checks);
});
