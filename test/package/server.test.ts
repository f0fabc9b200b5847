// One server, bundled in each way and run by each runtime.
import { join } from "node:path";
import { build } from "esbuild";
import { describe, expect, test } from "vitest";
import { exec, folderWith, node } from "../helpers.ts";
import { findProgram, projectOf } from "./project.ts";

const project = projectOf("server");
const POOL = { doubled: 42, refused: true, stopped: "ERR_TASK_TIMEOUT", recovered: 2 };

function answerOf({ code, stdout, stderr }) {
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  const answer = JSON.parse(stdout);
  expect(answer).toMatchObject({ received: 3, threads: POOL });
  return answer;
}

describe.each([
  ["esm", ".mjs", {}],
  ["cjs", ".cjs", { "import.meta.url": "__filename" }],
])("bundled by esbuild as %s, with no node_modules", (format, extension, define) => {
  const keepTasksOut = {
    name: "tasks",
    setup: ({ onResolve }) =>
      onResolve({ filter: /^\.\/tasks\.mjs$/ }, ({ kind }) =>
        kind === "entry-point" ? undefined : { path: `./tasks${extension}`, external: true },
      ),
  };

  async function run(options) {
    const outdir = folderWith();
    const { warnings } = await build({
      absWorkingDir: project.cwd,
      entryPoints: ["server.mjs", "tasks.mjs"],
      bundle: true,
      platform: "node",
      outExtension: { ".js": extension },
      plugins: [keepTasksOut],
      ...{ format, define, outdir, ...options },
    });
    expect(warnings).toEqual([]);
    return node(["--enable-source-maps", join(outdir, `server${extension}`)], { cwd: outdir });
  }

  test("the server works, and a leak names the user's function", async () => {
    expect(answerOf(await run()).leak).toMatch(/allocated at forgetsToFree \(server\.[cm]js:/);
  });

  test("minified, with source maps, a leak names the user's line", async () => {
    expect(answerOf(await run({ minify: true, sourcemap: true })).leak).toMatch(/server\.mjs:10:\d+\)?$/);
  });

  test("a task that was bundled into the server says what to do", async () => {
    expect((await run({ plugins: [] })).stderr).toMatch(/that is the entry script.*bundle/);
  });
});

for (const [name, ...args] of [["bun"], ["deno", "run", "--allow-all", "--no-lock"]]) {
  const program = findProgram(name);
  test.skipIf(!program)(`the server works on ${name}`, async () => {
    const env = { DENO_NO_UPDATE_CHECK: "1", DO_NOT_TRACK: "1" };
    const answer = answerOf(await exec(program, [...args, "server.mjs"], { cwd: project.cwd, env }));
    expect(answer.leak).toMatch(/allocated at forgetsToFree \(server\.mjs:10:/);
  });
}
