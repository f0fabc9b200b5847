import { once } from "node:events";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test, vi } from "vitest";
import { readable, spinOnExit, writable } from "../fixtures/endings.js";
import { pid } from "../fixtures/life.js";
import { folderWith, node, rejectionOf, root } from "../helpers.ts";
import { poolOf, processesOf } from "./pools.ts";
import { program } from "./processes.ts";

const ENDINGS = [
  ["is disposed", "{}", "await pool.dispose();"],
  ["recycles", "{ recycleAfter: 3 }", ""],
  ["is left behind", "{}", ""],
];

test.each(["workerPool", "processPool"])(
  "no output is lost while the reader pauses, however a %s ends",
  async (create) => {
    const counts = ENDINGS.map(async ([how, options, ending]) => {
      const parent = program(`const pool = ${create}(${options});
      // A thread hands its first batch over whole. Only later output has to wait.
      for (const count of [4000, 500, 500]) await pool.run(endings.logLines, count);
      console.error("ran");
      ${ending}`);
      await once(parent.stderr, "data");
      // Longer than a worker with nothing to write is given to exit.
      await sleep(2500);
      return [how, (await text(parent.stdout)).split("\n").length - 1];
    });
    expect(await Promise.all(counts)).toEqual(ENDINGS.map(([how]) => [how, 5000]));
  },
);

test("a reader that never comes back holds up disposal only for a while, and the loss is reported", async () => {
  const parent = program(`const pool = processPool({ onError: (error) => console.error(error.message) });
    await pool.run(endings.logLines, 5000);
    await pool.dispose();`);
  expect(await text(parent.stderr)).toMatch(/^A process was killed.* output may be lost\n$/);
}, 60_000);

test("a child that does not get to its exit is killed", async () => {
  const pool = processesOf();
  await pool.run(spinOnExit);
  await pool.dispose();
  expect(pool.stats()).toMatchObject({ threads: 0, restarts: 0 });
});

test("children that always get a stop signal as they start are not tried for ever", async () => {
  const folder = folderWith({ "stop.cjs": 'process.kill(process.pid, "SIGTERM");' });
  const pool = processesOf({ threads: 1, execArgv: ["-r", join(folder, "stop.cjs")] });
  expect((await rejectionOf(pool.run(pid))).message).toBe(
    "A process died as it started: it was ended by SIGTERM",
  );
});

test("disposal waits for a stream only for a while, and no loss is silent", async () => {
  const onError = vi.fn();
  const [reading, writing] = [poolOf(), poolOf({ onError })];
  const endless = rejectionOf((await reading.run(readable, Infinity)).pipeTo(new WritableStream()));
  const writer = (await writing.run(writable)).getWriter();
  await Promise.all([writer.write("never written"), writer.close()]);
  await Promise.all([reading.dispose(), writing.dispose()]);
  expect((await endless).message).toMatch(/ended before the stream did: the pool was disposed/);
  expect(onError.mock.calls).toMatchObject([
    [{ message: expect.stringMatching(/before it had written all/) }],
  ]);
});

test("under Jest, a worker has the test's process.env", async () => {
  const files = {
    "package.json": '{ "jest": { "transform": {} } }',
    "env.test.js": `const allokit = require(${JSON.stringify(join(root, "dist/index.cjs"))});
      const variables = allokit.defineTask(${JSON.stringify(join(root, "test/fixtures/endings.js"))}, "variables", () => {});
      test.each(["workerPool", "processPool"])("%s", async (create) => {
        process.env.ADDED = "added";
        delete process.env.DELETED;
        const pool = allokit[create]();
        const seen = await pool.run(variables, ["ADDED", "DELETED", "KEPT"]).finally(() => pool.dispose());
        expect(seen.join()).toBe("added,,kept");
      }, 20000);`,
  };
  const { code, stderr } = await node([join(root, "node_modules/jest/bin/jest.js"), "--runInBand"], {
    cwd: folderWith(files),
    // A thread that is given an `env` refuses this flag.
    env: { DELETED: "deleted", KEPT: "kept", NODE_OPTIONS: "--use-openssl-ca" },
  });
  expect([stderr, code]).toEqual([expect.stringContaining("2 passed"), 0]);
});
