// What a memory limit must not count, and must not keep.
import { describe, expect, test } from "vitest";
import { litter, yieldAndKeep, yieldGetters, yieldSame } from "../fixtures/hogs.js";
import { rejectionOf, script } from "../helpers.ts";
import { MIB } from "./memory.ts";
import { BOTH_POOLS, processesOf } from "./pools.ts";

describe.each(BOTH_POOLS)("%s", (_name, create) => {
  test("garbage outside the heap does not stop a task", async () => {
    const pool = create({ threads: 1 });
    for (const kind of ["buffers", "strings", "WebAssembly memories", "resizable buffers"])
      await pool.run(litter, { kind, mib: 48 }, { maxMemoryBytes: "16 MiB" });
    expect(pool.stats()).toMatchObject({ completed: 4, restarts: 0 });
  });

  test.each([
    ["buffer", 11, 11],
    ["rows", 24, 0],
  ])("the copy of a yielded value is not counted: %s of %i MiB", async (kind, mib, heldMib) => {
    const lengths = [];
    let report = {};
    await create({ threads: 1 }).run(
      yieldSame,
      { kind, mib, times: 3 },
      {
        maxMemoryBytes: "16 MiB",
        channel: async ({ length }) => void lengths.push(length),
        onReport: (given) => (report = given),
      },
    );
    expect(lengths).toHaveLength(3);
    expect(report.peakMemoryBytes / MIB).toBeLessThan(heldMib + 3);
  });

  test.each([
    ["values", yieldAndKeep],
    ["getters", yieldGetters],
  ])("a generator is stopped for what its %s keep", async (_what, task) => {
    let count = 0;
    const options = { maxMemoryBytes: "16 MiB", channel: async () => void count++ };
    const error = await rejectionOf(create({ threads: 1 }).run(task, 0, options));
    expect([error.code, count < 500]).toEqual(["ERR_OUT_OF_MEMORY", true]);
  });
});

test("the copy of a yielded value may be more than a process's resident memory can grow by", async () => {
  const lengths = [];
  const options = { maxMemoryBytes: "8 MiB", channel: async ({ length }) => void lengths.push(length) };
  await processesOf().run(yieldSame, { kind: "rows", mib: 200, times: 1 }, options);
  expect(lengths).toEqual([64 * 200]);
});

test.each(["date formats", "shared buffers"])(
  "%s that a process has dropped do not stop it",
  async (kind) => {
    const pool = processesOf({ threads: 1 });
    await pool.run(litter, { kind, mib: 700 }, { maxMemoryBytes: "8 MiB" });
    expect(pool.stats()).toMatchObject({ completed: 1, restarts: 0 });
  },
);

test("a limit makes no thread keep what it logs or drops", async () => {
  const { stderr } = await script(
    `import { once } from "node:events";
    import { Worker } from "node:worker_threads";
    import { workerPool } from "allokit";
    import { holdFor, keptOf, litter } from "./test/fixtures/hogs.js";
    const logged = { kind: "logged objects", mib: 40 };
    const limit = { maxMemoryBytes: "16 MiB" };
    const own = new Worker(
      \`const { parentPort } = process.getBuiltinModule("worker_threads");
      parentPort.once("message", async ([url, input]) => parentPort.postMessage(await (await import(url)).keptOf.fn(input)));\`,
      { eval: true },
    );
    const [limited, other] = [workerPool({ threads: 1 }), workerPool({ threads: 1 })];
    await Promise.all([once(own, "online"), other.ready([keptOf])]);
    await limited.run(holdFor, { mib: 1, ms: 30 }, limit);
    await limited.run(litter, logged, limit);
    own.postMessage([import.meta.resolve("./test/fixtures/hogs.js"), logged]);
    const kept = {
      own: (await once(own, "message"))[0],
      other: await other.run(keptOf, logged),
      limited: await limited.run(keptOf, logged),
      resized: await limited.run(keptOf, { kind: "resizable buffers", mib: 40 }),
      wasm: await limited.run(keptOf, { kind: "WebAssembly memories", mib: 40 }),
      main: await keptOf.fn(logged),
    };
    await limited.dispose();
    console.error(JSON.stringify({ ...kept, disposed: await keptOf.fn(logged) }));`,
    ["--expose-gc"],
  );
  expect(JSON.parse(stderr)).toEqual({
    own: 0,
    other: 0,
    limited: 0,
    resized: 0,
    wasm: 0,
    main: 0,
    disposed: 0,
  });
});
