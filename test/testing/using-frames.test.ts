// Each compiler turns `using` into calls of its own helpers, which a report must not name.
import { join } from "node:path";
import { ArrayList } from "allokit";
import { testingAllocator } from "allokit/testing";
import { transformSync } from "esbuild";
import { rolldown } from "rolldown";
import { expect, test } from "vitest";
import { folderWith, here, node, root, scratchRoot, thrownBy, writeFiles } from "../helpers.ts";

const PROGRAM = `import { ArrayList } from "allokit";
import { testingAllocator } from "allokit/testing";
const failing = { [Symbol.dispose]() { throw new Error("first"); } };
const scopes = [
  function plain(open) { using list = open(); },
  function afterFailure(open) { using list = open(); using other = failing; },
  async function awaited(open) { await using list = open(); },
  async function afterAwait(open) { await using list = open(); await using other = { async [Symbol.asyncDispose]() {} }; },
  function byOwner(open) { const list = open(); using owner = { [Symbol.dispose]: function close() { list[Symbol.dispose](); } }; },
  function next(open) { open().dispose(); },
];
for (const scope of scopes) {
  const allocator = testingAllocator();
  let view;
  const open = () => {
    const list = new ArrayList(allocator, Uint8Array);
    list.append(1);
    view = list.items;
    return list;
  };
  try { await scope(open); } catch {}
  view[0] = 2;
  try { allocator.dispose(); } catch (error) { console.log(/freed at (?:Object\\.)?(\\S+)/.exec(error.message)[1]); }
}`;

const COMPILERS = {
  esbuild: (cwd) =>
    writeFiles(cwd, { "program.js": transformSync(PROGRAM, { loader: "ts", target: "es2022" }).code }),
  async oxc(cwd) {
    const input = join(cwd, "program.ts");
    const bundle = await rolldown({ input, external: [/^allokit/], transform: { target: "es2022" } });
    await bundle.write({ file: join(cwd, "program.js") });
  },
  tsc(cwd) {
    const flags = ["--ignoreConfig", "--noCheck", "--target", "es2022", "--module", "es2022"];
    return node([join(root, "node_modules/typescript/bin/tsc"), ...flags, "program.ts"], { cwd });
  },
};

test.for(Object.entries(COMPILERS))(
  "compiled by %s, a block is freed at the user's function",
  async ([, compile]) => {
    const cwd = folderWith({ "program.ts": PROGRAM }, scratchRoot);
    await compile(cwd);
    const { stdout, stderr } = await node(["program.js"], { cwd });
    const names = ["plain", "afterFailure", "awaited", "afterAwait", "close", "next"];
    expect(stdout.trim().split("\n"), stderr).toEqual(names);
  },
);

test("under vitest, a block is freed at a line of the test", () => {
  const allocator = testingAllocator();
  let view: Uint8Array;
  {
    using list = new ArrayList(allocator, Uint8Array);
    list.append(1);
    view = list.items;
  }
  view[0] = 2;
  const [file] = here().split(":");
  expect(thrownBy(() => allocator.dispose()).message).toMatch(RegExp(`freed at .*${file}:\\d+`));
});
