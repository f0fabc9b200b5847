// A child must start wherever its program could, and leave the program's surroundings alone.
import { realpathSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { defineTask } from "allokit";
import { expect, onTestFinished, test } from "vitest";
import { exec, folderWith, node, root, scratchRoot } from "../helpers.ts";
import { processesOf, until } from "./pools.ts";
import { isRunning } from "./processes.ts";

const TASKS = `
  import { spawn } from "node:child_process";
  import { defineTask } from "allokit";
  export const look = defineTask(import.meta.url, "look", (name) => [process.env[name] ?? null, process.cwd()]);
  export const startHelper = defineTask(import.meta.url, "startHelper", (detached) =>
    spawn("sleep", ["30"], { detached, stdio: "ignore" }).pid);`;

const PRELUDE = `
  import { processPool, workerPool } from "allokit";
  import { end, pid } from "${pathToFileURL(join(root, "test/fixtures/life.js"))}";
  import { look } from "./tasks.mjs";
  const print = (value) => console.log(JSON.stringify(value));`;

function projectWith(main, files = {}) {
  const all = {
    "main.mjs": PRELUDE + main,
    "tasks.mjs": TASKS,
    "app.env": "MARK=set",
    "mark.cjs": 'process.env.MARK = "set";',
    "other/own.cjs": 'process.env.MARK = "own";',
    ...files,
  };
  return realpathSync(folderWith(all, scratchRoot));
}

async function printed(cwd, flags = [], env = {}) {
  const { stdout, stderr } = await node([...flags, "main.mjs"], { cwd, env });
  expect(stderr).toBe("");
  return JSON.parse(stdout);
}

test.each([
  [["--env-file=app.env"], {}],
  [["--env-file", "app.env"], {}],
  [["--env-file-if-exists=app.env"], {}],
  [["-r", "./mark.cjs"], {}],
  [["--import=./mark.cjs"], {}],
  [[], { NODE_OPTIONS: "--require ./mark.cjs" }],
])("after a chdir, a child starts with %j %j, and works in the new folder", async (flags, env) => {
  const cwd = projectWith(`
    process.chdir("other");
    const env = { NODE_OPTIONS: process.env.NODE_OPTIONS };
    print(await Promise.all([{}, { env }].map((options) => processPool(options).run(look, "MARK"))));`);
  expect(await printed(cwd, flags, env)).toEqual(Array(2).fill(["set", join(cwd, "other")]));
});

test("a pool's own flags are relative to the current folder", async () => {
  const cwd = projectWith(`
    process.chdir("other");
    const ways = [{ execArgv: ["-r", "./own.cjs"] }, { env: { NODE_OPTIONS: "-r ./own.cjs" } }];
    print(await Promise.all(ways.map((options) => processPool(options).run(look, "MARK"))));`);
  expect(await printed(cwd)).toEqual(Array(2).fill(["own", join(cwd, "other")]));
});

test.each(['process.env.NODE_OPTIONS = "-r ./own.cjs"', 'process.execArgv.push("-r", "./own.cjs")'])(
  "so are flags that the program has set since it started: %s",
  async (change) => {
    const cwd = projectWith(
      `process.chdir("other"); ${change}; print(await processPool().run(look, "MARK"));`,
    );
    expect(await printed(cwd)).toEqual(["own", join(cwd, "other")]);
  },
);

test("a child starts although the first folder and its env file are gone", async () => {
  const cwd = projectWith(
    `const { renameSync } = process.getBuiltinModule("fs");
    process.chdir("..");
    renameSync("first", "moved");
    print(await processPool().run(look, "MARK"));`,
    { "first/app.env": "MARK=set" },
  );
  const { stdout } = await node(["--env-file=app.env", "../main.mjs"], { cwd: join(cwd, "first") });
  expect(JSON.parse(stdout)).toEqual(["set", cwd]);
});

test.each(["workerPool", "processPool"])(
  "on a %s, env hides an env file only with execArgv",
  async (pool) => {
    const cwd = projectWith(`
    const ways = [{ env: {} }, { env: {}, execArgv: [] }];
    print(await Promise.all(ways.map(async (options) => (await ${pool}(options).run(look, "MARK"))[0])));`);
    expect(await printed(cwd, ["--env-file=app.env"])).toEqual(["set", null]);
  },
);

test("a helper ends with its child, unless it is detached", async () => {
  const startHelper = defineTask(join(projectWith(""), "tasks.mjs"), "startHelper", () => {});
  const pool = processesOf({ threads: 1 });
  const [detached, plain] = [await pool.run(startHelper, true), await pool.run(startHelper, false)];
  onTestFinished(() => void process.kill(detached));
  await pool.dispose();
  await until(() => !isRunning(plain));
  expect(isRunning(detached)).toBe(true);
});

test("where Node says that it is a single executable application, runs are refused", async () => {
  const cwd = projectWith(`
    process.getBuiltinModule("node:sea").isSea = () => true;
    const pool = processPool({ minProcesses: 1, onError() {} });
    print(await pool.run(pid).catch(({ code, message }) => [code, message, pool.stats().threads]));`);
  expect(await printed(cwd)).toEqual(["ERR_TASK_LOAD", expect.stringMatching(/single exec.*workerPool/), 0]);
});

test("where Node says that it is Electron, a child starts as Node, and a task sees the env it was given", async () => {
  const cwd = projectWith(
    `process.versions.electron = "1";
    const name = "ELECTRON_RUN_AS_NODE";
    const [plain, given] = [{}, { [name]: "1" }].map((env) => processPool({ env, execArgv: ["-r", "./note.cjs"] }));
    const seen = await Promise.all([plain.run(look, "AT_START"), plain.run(look, name), given.run(look, name)]);
    print(seen.map(([value]) => value));`,
    { "note.cjs": "process.env.AT_START = process.env.ELECTRON_RUN_AS_NODE;" },
  );
  expect(await printed(cwd)).toEqual(["1", null, "1"]);
});

// The `script` of other systems has other options.
if (process.platform === "linux") {
  test("however a child ends, the terminal keeps its mode, and shows the child's last words", async () => {
    const cwd = projectWith(
      `const { execSync } = process.getBuiltinModule("child_process");
      const isRaw = () => execSync("stty -a", { stdio: [0, "pipe", 2] }).includes("-icanon");
      const changed = [];
      for (const how of ["dispose", "exit", "uncaught", "SIGTERM", "SIGSEGV"]) {
        for (const raw of how === "SIGSEGV" ? [true] : [true, false]) {
          process.stdin.setRawMode(!raw);
          const pool = processPool({ execArgv: ["-r", "./bye.cjs"] });
          await pool.run(pid);
          process.stdin.setRawMode(raw);
          if (how !== "dispose") await pool.run(end, how).catch(() => {});
          await pool.dispose();
          if (isRaw() !== raw) changed.push(how);
        }
      }
      print(changed);`,
      { "bye.cjs": 'process.on("exit", () => console.log("bye", process.stdout.isTTY));' },
    );
    const { stdout } = await exec("script", ["-qec", `'${process.execPath}' main.mjs`, "/dev/null"], { cwd });
    expect(stdout.trim().split(/\r?\n/)).toEqual([...Array(6).fill("bye true"), "[]"]);
  });
}
