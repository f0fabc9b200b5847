// One server, bundled in each way and run by each runtime.
import { readFileSync } from "node:fs";
import { build } from "esbuild";
import { describe, expect, test } from "vitest";
import { exec, folderWith, node } from "../helpers.ts";
import { findProgram, projectOf } from "./project.ts";

const project = projectOf("server");
const source = readFileSync(new URL("setups/server/server.js", import.meta.url), "utf8").split("\n");
const LEAKING_LINE = `server.js:${source.findIndex((line) => line.includes("alloc(Uint8Array, 7)")) + 1}:`;
const POOL = { doubled: 42, refused: true, stopped: "ERR_TASK_TIMEOUT", recovered: 2 };

const BOUNDED = { ...POOL, bounded: expect.stringMatching(/^OutOfMemoryError.*"hog"/) };
const UNWATCHED = {
  ...POOL,
  bounded: expect.stringMatching(/maxMemoryBytes cannot be enforced.*cannot watch/),
};

function answerOf({ code, stdout, stderr }, pool = BOUNDED, processes = pool) {
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  const answer = JSON.parse(stdout);
  expect(answer).toMatchObject({ body: "hello", words: ["é", "b"], received: 3, threads: pool, processes });
  return answer;
}

describe.each([
  ["esm", "module", {}],
  ["cjs", "commonjs", { "import.meta.url": "__filename" }],
])("bundled by esbuild as %s, with no node_modules", (format, type, define) => {
  async function run(options) {
    const outdir = folderWith({ "package.json": JSON.stringify({ type }) });
    const { warnings } = await build({
      absWorkingDir: project.cwd,
      entryPoints: ["server.js", "tasks.js"],
      bundle: true,
      platform: "node",
      external: ["./tasks.js"],
      ...{ format, define, outdir, ...options },
    });
    expect(warnings).toEqual([]);
    return node(["--enable-source-maps", "server.js"], { cwd: outdir });
  }

  test("the server works, and a leak names the user's function", async () => {
    expect(answerOf(await run()).leak).toMatch(/allocated at forgetsToFree \(server\.js:/);
  });

  test("minified, with source maps, a leak names the user's line", async () => {
    expect(answerOf(await run({ minify: true, sourcemap: true })).leak).toContain(LEAKING_LINE);
  });

  test("a task that was bundled into the server says what to do", async () => {
    expect((await run({ external: [] })).stderr).toMatch(/that is the entry script.*bundle/);
  });
});

for (const [name, args, processes] of [
  ["bun", [], UNWATCHED],
  ["deno", ["run", "--allow-all", "--no-lock"], expect.stringMatching(/processPool .*Deno/)],
]) {
  const program = findProgram(name);
  const env = { DENO_NO_UPDATE_CHECK: "1", DO_NOT_TRACK: "1" };
  test.skipIf(!program)(`in a bundle on ${name}, a leak names the user's function`, async () => {
    const cwd = folderWith({ "package.json": '{ "type": "module" }' });
    const contents = `
      import { testingAllocator } from "allokit/testing";
      const allocator = testingAllocator();
      (function forgetsToFree() { allocator.alloc(Uint8Array, 7); })();
      console.log(allocator.leaks()[0].stack);`;
    const stdin = { contents, resolveDir: project.cwd };
    await build({ stdin, bundle: true, platform: "node", format: "esm", outfile: `${cwd}/main.js` });
    expect((await exec(program, [...args, "main.js"], { cwd, env })).stdout).toMatch(/^\s*at forgetsToFree /);
  });

  test.skipIf(!program)(`the server works on ${name}`, async () => {
    const answer = answerOf(
      await exec(program, [...args, "server.js"], { cwd: project.cwd, env }),
      UNWATCHED,
      processes,
    );
    expect(answer.leak).toContain(`allocated at forgetsToFree (${LEAKING_LINE}`);
  });
}
