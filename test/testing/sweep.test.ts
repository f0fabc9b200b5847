import { arenaAllocator, arenaPool, defineTask, runStream, slabAllocator } from "allokit";
import { checkAllAllocationFailures, checkAllFailures } from "allokit/testing";
import { describe, expect, test } from "vitest";
import { echo } from "../fixtures/tasks.js";
import { here, nextTurn, rejectionOf } from "../helpers.ts";

const once = (allocator) => allocator.free(allocator.alloc(Uint8Array, 1));

function swallow(allocator) {
  try {
    once(allocator);
  } catch {}
}

test("a leak on a failure path names the failure point and the leaked line", async () => {
  const lines = {};
  const error = await rejectionOf(
    checkAllAllocationFailures((allocator) => {
      const [first, leaked] = [allocator.alloc(Uint8Array, 8), here()];
      Object.assign(lines, { leaked });
      const [second, failed] = [allocator.alloc(Uint8Array, 8), here()];
      Object.assign(lines, { failed });
      allocator.free(second);
      allocator.free(first);
    }),
  );
  expect(error).toMatchObject({ code: "ERR_LEAK", leaks: [{ bytes: 8 }] });
  expect(error.message.replace(/:\d+(:?)$/gm, "$1").split("\n")).toEqual([
    `When allocation 2 of 2 (failAt: 1) failed, at test/testing/${lines.failed}:`,
    "1 block (8 B) was never freed",
    `  1 block, 8 B, allocated at test/testing/${lines.leaked}`,
  ]);
  expect(error.stack.split("\n")[3]).toContain(lines.leaked);
});

test("a leak or an error with no failure at all is reported as that", async () => {
  await expect(checkAllAllocationFailures((allocator) => allocator.alloc(Uint8Array, 1))).rejects.toThrow(
    /^With no failure at all/,
  );
  await expect(checkAllAllocationFailures(() => Promise.reject(new Error("own")))).rejects.toThrow(/^own$/);
});

test("a swallowed failure is refused unless recovery is allowed", async () => {
  const error = await rejectionOf(checkAllAllocationFailures(swallow));
  expect(error.code).toBe("ERR_FAILURE_SWEEP");
  expect(error.message).toMatch(
    /allocation 1 of 1 .* at once .*succeeded all the same\n.*allowRecovery: true/,
  );
  await checkAllAllocationFailures(swallow, { allowRecovery: true });
  await expect(checkAllAllocationFailures(swallow, { allowRecover: true })).rejects.toThrow(TypeError);
});

test("a failure may be wrapped as a cause, but not replaced", async () => {
  const wrapping = (wrap) => async (allocator) => {
    try {
      once(allocator);
    } catch (cause) {
      throw wrap(cause);
    }
  };
  await checkAllAllocationFailures(wrapping((cause) => new AggregateError([new Error("outer", { cause })])));
  await expect(checkAllAllocationFailures(wrapping(() => new Error("other")))).rejects.toThrow(
    /threw something else: other/,
  );
});

test("a double free on the way out is no recovery", async () => {
  const doubleFree = (allocator) => {
    const block = allocator.alloc(Uint8Array, 1);
    allocator.free(block);
    try {
      once(allocator);
    } catch {
      allocator.free(block);
    }
  };
  await expect(checkAllAllocationFailures(doubleFree, { allowRecovery: true })).rejects.toThrow(
    /already freed/,
  );
});

test.each([
  [3, 1],
  [1, 3],
])("a count that goes from %d to %d is refused", async (first, later) => {
  let calls = 0;
  const varying = (allocator) => {
    for (let left = calls++ === 0 ? first : later; left > 0; left--) once(allocator);
  };
  await expect(checkAllAllocationFailures(varying)).rejects.toThrow(
    new RegExp(`${first} allocations? at first and ${later} in a later`),
  );
});

test("checkAllFailures fails each allocation, run and send alone, in turn", async () => {
  const codes = [];
  await checkAllFailures(async ({ allocator, pool, channel }) => {
    try {
      once(allocator);
      await pool.run(echo, 1);
      await pool.run(echo, 2);
      await channel("done");
    } catch (error) {
      codes.push(error.code);
      throw error;
    }
  });
  expect(codes).toEqual([
    "ERR_OUT_OF_MEMORY",
    "ERR_WORKER_CRASHED",
    "ERR_WORKER_CRASHED",
    "ERR_DELIVERY_FAILED",
  ]);
});

test("a block that leaks after a failed send is traced to that send", async () => {
  const leaky = async ({ allocator, channel }) => {
    const block = allocator.alloc(Uint8Array, 4);
    await channel(block);
    allocator.free(block);
  };
  await expect(checkAllFailures(leaky)).rejects.toThrow(/^When send 1 of 1 .* at leaky \(test.*\n1 block/);
});

test("Promise.all abandons its other calls after a failure, and an arena does not", async () => {
  await expect(
    checkAllFailures(({ pool }) => Promise.all([pool.run(echo, 1), pool.run(echo, 2)])),
  ).rejects.toThrow(/1 run of "echo", started at/);
  await expect(checkAllFailures(({ channel }) => Promise.all([channel(1), channel(2)]))).rejects.toThrow(
    /1 send has not settled/,
  );
  await checkAllFailures(({ pool }) => {
    const scope = arenaPool(pool);
    scope.run(echo, 1);
    scope.run(echo, 2);
    return scope.join();
  });
});

test.each([arenaAllocator, slabAllocator])(
  "a function that wraps its allocator meets the failure too (%#)",
  async (wrap) => {
    const through = (use) => (allocator) => {
      using memory = wrap(allocator);
      use(memory);
    };
    await checkAllAllocationFailures(through(once));
    await expect(checkAllAllocationFailures(through(swallow))).rejects.toThrow(/succeeded all the same/);
  },
);

describe("a loop over a generator that allocates", () => {
  const rows = defineTask(import.meta.url, "rows", function* (count, { allocator }) {
    for (let row = 0; row < count; row++) yield allocator.alloc(Uint8Array, 16);
  });

  test.for([
    ["directly", (pool) => pool, undefined],
    ["through an arena", arenaPool, undefined],
    ["with allowRecovery: false", (pool) => pool, { allowRecovery: false }],
  ])("may leave before a failure that lies ahead: %s", async ([, wrap, options]) => {
    const takeTwo = async ({ pool }) => {
      let taken = 0;
      for await (const _ of runStream(wrap(pool), rows, 5)) {
        await nextTurn();
        if (++taken === 2) break;
      }
    };
    await expect(checkAllFailures(takeTwo, options)).resolves.toBeUndefined();
  });

  test("may leave when it has all the values that came before the failure", async () => {
    const takeFirst = async ({ pool }) => {
      for await (const _ of runStream(pool, rows, 2)) {
        for (let turn = 0; turn < 5; turn++) await nextTurn();
        break;
      }
    };
    await expect(checkAllFailures(takeFirst)).resolves.toBeUndefined();
  });

  test("is no excuse for another task, which recovers although it may not", async () => {
    const recovers = defineTask(import.meta.url, "recovers", (_, { allocator }) => {
      try {
        once(allocator);
      } catch {}
    });
    const both = async ({ pool }) => {
      await pool.run(recovers);
      for await (const _ of runStream(pool, rows, 5)) break;
    };
    expect((await rejectionOf(checkAllFailures(both, { allowRecovery: false }))).message).toMatch(
      /task allocation 1 of .*succeeded all the same/,
    );
  });

  test("may not swallow a failure that reaches it", async () => {
    const swallowing = async ({ pool }) => {
      await using stream = runStream(pool, rows, 3);
      try {
        for await (const _ of stream);
      } catch (error) {
        if (error.code !== "ERR_OUT_OF_MEMORY") throw error;
      }
    };
    expect((await rejectionOf(checkAllFailures(swallowing))).message).toMatch(/succeeded all the same/);
  });
});
