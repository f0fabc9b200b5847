import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { inspect } from "node:util";
import { defineTask, TaskLoadError } from "allokit";
import { build } from "esbuild";
import { expect, test } from "vitest";
import { echo } from "../fixtures/tasks.js";
import { folderWith, node, range, rejectionOf, scratchRoot } from "../helpers.ts";
import { BOTH_POOLS, poolOf } from "./pools.ts";

const IMPORT = 'import { defineTask, workerPool } from "allokit";';
const DEFINE = `${IMPORT} export const work = defineTask(import.meta.url, "work", (n) => n * 2);`;
const RUN =
  "workerPool().run(work, 21).then(console.log, (error) => console.log(error.code, error.message));";

function taskIn(source, file = "tasks.js") {
  return defineTask(
    join(folderWith(source === undefined ? {} : { [file]: source }, scratchRoot), file),
    "work",
    () => {},
  );
}

test.each([
  ["throws on import", 'throw new Error("broken");', /importing it failed: broken/, { message: "broken" }],
  ["is missing", undefined, /Cannot find module/, { code: "ERR_MODULE_NOT_FOUND" }],
  ["does not export the task", DEFINE.replace("export ", ""), /does not export it/],
  ["has two tasks of the name", `${DEFINE} export const twin = { ...work };`, /several tasks of that name/],
  [
    "runs its task when imported",
    `${DEFINE} await workerPool().run(work, 1);`,
    /runs tasks when it is imported/,
  ],
])(
  "a module that %s is ERR_TASK_LOAD for every run, with no restart",
  async (_what, source, message, cause) => {
    const pool = poolOf({ threads: 1 });
    const task = taskIn(source);
    for (const error of await Promise.all(range(20).map(() => rejectionOf(pool.run(task, 1))))) {
      expect(error).toBeInstanceOf(TaskLoadError);
      expect(error.message).toMatch(message);
      if (cause) expect(error.cause).toMatchObject(cause);
    }
    expect([await pool.run(echo, 1), pool.stats().restarts]).toEqual([1, 0]);
  },
);

test.each(BOTH_POOLS)("on a %s, a missing file is named without the worker's own code", async (_, create) => {
  const pool = create({ threads: 1 });
  for (const task of [taskIn(), defineTask(folderWith(), "work", () => {})]) {
    const error = await rejectionOf(pool.run(task));
    expect(error.message).toMatch(/(Cannot find module|Directory import) '.*deploy it with the program/);
    expect(inspect(error)).not.toMatch(/imported from|data:text|stdin/);
  }
  const { message } = await rejectionOf(pool.run(taskIn('import "./gone.js";')));
  expect(message).toMatch(/gone\.js' imported from .*tasks\.js$/);
});

test("a module that exits on import costs one thread, not one for each waiting run", async () => {
  const pool = poolOf({ threads: 1 });
  const task = taskIn("process.exit(2);");
  const [errors, other] = await Promise.all([
    Promise.all(range(1000).map(() => rejectionOf(pool.run(task, 1)))),
    pool.run(echo, 1),
  ]);
  expect(errors.at(-1)).toMatchObject({
    code: "ERR_TASK_LOAD",
    message: expect.stringContaining("exited with code 2"),
  });
  expect([other, pool.stats().restarts]).toEqual([1, 1]);
});

test("loading does not count toward the timeout", async () => {
  const task = taskIn(`${DEFINE} await new Promise((resolve) => setTimeout(resolve, 400));`);
  expect(await poolOf().run(task, 2, { timeoutMs: 200 })).toBe(4);
});

test("a task defined in a test file is refused before any thread starts", async () => {
  const pool = poolOf();
  await expect(pool.run(defineTask(import.meta.url, "local", () => 1))).rejects.toThrow(/is a test file/);
  expect(pool.stats().threads).toBe(0);
});

test.each(["main.js", "main"])("a task defined in the entry script, run as %s, is refused", async (entry) => {
  const cwd = folderWith({ "main.js": `${DEFINE} console.log("ran"); ${RUN}` }, scratchRoot);
  expect((await node([entry], { cwd })).stdout).toMatch(/^ran\nERR_TASK_LOAD .*entry script[^\n]*\n$/);
});

test("a module can be a URL, a URL string or a path, and CommonJS or TypeScript", async () => {
  const pool = poolOf({ threads: 1 });
  const folder = folderWith(
    {
      "a b#.js": DEFINE,
      "common.cjs":
        'module.exports = { work: require("allokit").defineTask(__filename, "work", (n) => n * 2) };',
      "typed.ts": `${IMPORT} import { Factor } from "./factor"; export const work = defineTask(import.meta.url, "work", (n: number) => n * Factor.Two);`,
      "factor.ts": "export enum Factor { Two = 2 }",
    },
    scratchRoot,
  );
  const url = pathToFileURL(join(folder, "a b#.js"));
  for (const module of [
    url,
    url.href,
    ...["a b#.js", "common.cjs", "typed.ts"].map((name) => join(folder, name)),
  ]) {
    expect(
      await pool.run(
        defineTask(module, "work", () => {}),
        21,
      ),
    ).toBe(42);
  }
});

test("a TypeScript program runs its tasks under tsx", async () => {
  const cwd = folderWith(
    {
      "tasks.ts": DEFINE.replace("(n)", "(n: number)"),
      "main.ts": `${IMPORT} import { work } from "./tasks.js"; ${RUN}`,
    },
    scratchRoot,
  );
  expect((await node(["--import", "tsx", "main.ts"], { cwd })).stdout).toBe("42\n");
});

test("defineTask names a bad argument", () => {
  expect(() => defineTask(undefined, "a", () => {})).toThrow(/module must be import.meta.url/);
  expect(() => defineTask(import.meta.url, "", () => {})).toThrow(/name must be/);
  expect(() => defineTask(import.meta.url, "a")).toThrow(/fn must be/);
});

test.each([
  ["as the docs say", "esm", ["allokit", "./tasks.js"], /^42\n$/],
  ["with its tasks inside", "esm", ["allokit"], /^ERR_TASK_LOAD .*outside any bundle/],
  ["with allokit inside", "esm", ["./tasks.js"], /^42/],
  ["whole, as CommonJS", "cjs", [], /keep task modules out of the bundle/],
])("an application bundled %s works or says why not", async (_how, format, external, output) => {
  const cwd = folderWith(
    { "tasks.js": DEFINE, "main.js": `${IMPORT} import { work } from "./tasks.js"; ${RUN}` },
    scratchRoot,
  );
  const outfile = format === "esm" ? "bundle.js" : "bundle.cjs";
  await build({
    absWorkingDir: cwd,
    entryPoints: ["main.js"],
    outfile,
    bundle: true,
    platform: "node",
    format,
    external,
    logLevel: "silent",
  });
  const { stdout, stderr } = await node([outfile], { cwd });
  expect(stdout + stderr).toMatch(output);
});

test("the inputs of runs that fail to load are not kept", async () => {
  const pool = poolOf({ threads: 1 });
  const [task, input] = [taskIn(undefined), new Uint8Array(2 ** 23).fill(1)];
  await rejectionOf(pool.run(task, input));
  const before = process.memoryUsage.rss();
  for (const _ of range(80)) await rejectionOf(pool.run(task, input));
  expect(process.memoryUsage.rss() - before).toBeLessThan(40 * input.length);
});
