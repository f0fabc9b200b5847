// Each way to take memory. The slow files beside this one have the rest of `maxMemoryBytes`.
import { describe, test } from "vitest";
import { grow } from "../fixtures/hogs.js";
import { expectStopped, GRADUAL_WAYS, LIMIT } from "./memory.ts";
import { BOTH_POOLS } from "./pools.ts";

describe.each(BOTH_POOLS)("%s", (name, create) => {
  // memory.slow.test.ts has the other ways for a process, which takes longer to start.
  test.each(name === "workerPool" ? GRADUAL_WAYS : GRADUAL_WAYS.slice(0, 2))(
    "growth by %s is stopped, and harms no other run",
    async (way) => {
      const pool = create({ threads: 1 });
      await expectStopped(pool, "grow", () => pool.run(grow, way, LIMIT));
    },
  );
});
