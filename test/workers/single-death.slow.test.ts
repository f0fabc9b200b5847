// One death, at any moment of a worker's life, fails one run at most. What always kills still fails quickly.
import { join } from "node:path";
import { defineTask } from "allokit";
import { describe, expect, test, vi } from "vitest";
import { identity, read } from "../fixtures/life.js";
import { folderWith, range, scratchRoot } from "../helpers.ts";
import { BOTH_POOLS, until } from "./pools.ts";

describe.each(BOTH_POOLS)("%s", (name, create) => {
  const kill = name === "processPool" ? 'process.kill(process.pid, "SIGKILL")' : "process.exit(9)";

  /** A task whose worker dies at `moment`: the first worker to get there, or every one. */
  function fatal(moment, isAlways) {
    const at = (each) => (each === moment ? "die();" : "");
    const folder = folderWith(
      {
        "die.cjs": `const fs = require("node:fs");
          module.exports = () => {
            try { ${isAlways ? "" : 'fs.mkdirSync(__dirname + "/once");'} } catch { return; }
            fs.appendFileSync(__dirname + "/deaths", ".");
            ${kill};
          };`,
        "preload.cjs": `const die = require("./die.cjs"); ${at("start")}`,
        "tasks.js": `import { defineTask, perThread } from "allokit";
          import die from "./die.cjs";
          ${at("import")}
          const part = perThread(() => { ${at("open")} });
          export const work = defineTask(import.meta.url, "work", (n) => { ${at("run")} return n; }, { uses: { part } });`,
      },
      scratchRoot,
    );
    const uses = moment === "open" ? { part: { open() {} } } : undefined;
    return {
      task: defineTask(join(folder, "tasks.js"), "work", () => {}, { uses }),
      execArgv: ["--require", join(folder, "preload.cjs")],
      deaths: () => read(join(folder, "deaths")).length,
    };
  }

  const failuresOf = async (pool, task) =>
    (await Promise.allSettled(range(1000).map((index) => pool.run(task, index)))).flatMap(
      ({ reason }) => reason ?? [],
    );

  test.each([
    ["start", 1, 0],
    ["import", 1, 1],
    ["import", 3, 1],
    ["open", 1, 1],
    ["run", 1, 1],
  ])(
    "one death at its %s, among %d workers, fails %d of 1,000 runs at most",
    async (moment, threads, most) => {
      const { task, execArgv, deaths } = fatal(moment, false);
      const failures = await failuresOf(create({ threads, execArgv, onError() {} }), task);
      await until(deaths);
      expect(failures.length).toBeLessThanOrEqual(most);
    },
  );

  test.each([
    ["start", "ERR_WORKER_CRASHED"],
    ["import", "ERR_TASK_LOAD"],
    ["open", "ERR_TASK_LOAD"],
  ])("a death at every %s fails all runs, and costs few workers", async (moment, code) => {
    const { task, execArgv, deaths } = fatal(moment, true);
    const failures = await failuresOf(create({ threads: 2, execArgv, onError() {} }), task);
    expect([failures.length, new Set(failures.map((error) => error.code))]).toEqual([1000, new Set([code])]);
    expect(deaths()).toBeLessThanOrEqual(4);
  });

  test("the minimum comes back after one death at the start", async () => {
    const onError = vi.fn();
    const pool = create({ threads: 1, minThreads: 1, execArgv: fatal("start", false).execArgv, onError });
    await until(() => onError.mock.calls.length === 1 && pool.stats().threads === 1);
    expect(await pool.runOnEach(identity)).toHaveLength(1);
  });

  test("runOnEach reaches the minimum of workers straight after the pool is made", async () => {
    expect(new Set(await create({ threads: 3, minThreads: 2 }).runOnEach(identity)).size).toBe(2);
  });
});
