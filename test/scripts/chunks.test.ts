// How the build divides the library into files, and what follows from that.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { expect, test } from "vitest";
import { folderWith, node, root, scratchRoot } from "../helpers.ts";

const textOf = (file) => readFileSync(join(root, "dist", file), "utf8");

test("the main entry, which every thread loads, is one file with nothing of the optional entries", () => {
  const importsOf = (file) =>
    Array.from(textOf(file).matchAll(/^(?:import|export) .*"(.+)";$/gm), ([, id]) => id);
  expect([importsOf("index.js"), importsOf("allokit-core.js")]).toEqual([["./allokit-core.js"], []]);
  const { sources } = JSON.parse(textOf("allokit-core.js.map"));
  expect(sources).toContain("../src/pool/task.ts");
  expect(sources.filter((file) => /src\/(testing|bench|http|container|redis)\//.test(file))).toEqual([]);
});

test.each(["esm", "cjs"])(
  "inside an %s bundle, an optional entry's frames are not the user's",
  async (format) => {
    const program = `import { heapAllocator, trackingAllocator } from "allokit";
    import { debugAllocator } from "allokit/testing";
    const tracker = trackingAllocator(heapAllocator(), { stacks: true });
    (function forgetsToFree() { debugAllocator(tracker).alloc(Uint8Array, 7); })();
    console.log(tracker.leaks()[0].stack);`;
    const cwd = folderWith({ "program.js": program }, scratchRoot);
    const outfile = join(cwd, format === "esm" ? "bundle.mjs" : "bundle.cjs");
    const settings = { bundle: true, platform: "node", logLevel: "error" };
    await build({ entryPoints: [join(cwd, "program.js")], outfile, format, ...settings });
    expect((await node([outfile])).stdout).toMatch(/^\s*at forgetsToFree /);
  },
);
