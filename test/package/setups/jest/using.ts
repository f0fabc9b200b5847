// Compiled by the test, as ts-jest and esbuild-jest would compile it.
import { arenaAllocator, heapAllocator, inlinePool, trackingAllocator, trackingPool } from "allokit";

test("using disposes", () => {
  const tracker = trackingAllocator(heapAllocator());
  {
    using arena = arenaAllocator(tracker);
    arena.alloc(Uint8Array, 8);
    expect(tracker.stats().liveBytes).toBeGreaterThan(0);
  }
  expect(tracker.stats().liveBytes).toBe(0);
});

test("await using disposes", async () => {
  const pool = trackingPool(inlinePool());
  {
    await using _ = pool;
  }
  await expect(pool.run({ module: "", name: "task", fn() {} }, undefined)).rejects.toHaveProperty(
    "code",
    "ERR_DISPOSED",
  );
});
