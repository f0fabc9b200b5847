// allokit/jest under the Jest of this project. test/package/jest.test.ts has more, from the tarball.
import { cpSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { folderWith, root } from "../helpers.ts";
import { runJest } from "../package/run-jest.ts";

/** With a copy of the build in node_modules, which Jest does not transform. */
function project() {
  const cwd = folderWith({ "package.json": "{}" });
  cpSync(join(root, "test/package/setups/jest"), cwd, { recursive: true });
  for (const name of ["package.json", "dist"]) {
    const filter = (file) => !file.endsWith("types");
    cpSync(join(root, name), join(cwd, "node_modules/allokit", name), { recursive: true, filter });
  }
  return { cwd, home: root };
}

test("a leaking test fails once, at the line that leaked", { timeout: 60_000 }, async () => {
  const { stderr, failures } = await runJest(project(), "leaks.spec");
  expect(failures).toEqual({
    "leaks a block": [expect.stringMatching(/1 block, 7 B, allocated at .*leaks.spec.js:6:/)],
    "leaks a run": [expect.stringMatching(/1 run of "double", started at .*leaks.spec.js:13:/)],
    "fails first": [expect.stringMatching(/^Error: its own failure/)],
    tidy: [],
    untidy: [expect.stringMatching(/1 block, 4 B/)],
  });
  expect(stderr).toMatch(/> 6 \|\s+allocator.alloc\(Uint8Array, 7\);/);
});
