import { expect, test } from "vitest";
import { exec } from "../helpers.ts";
import { findProgram } from "../package/project.ts";

const bun = findProgram("bun");

test.skipIf(!bun)("on Bun both checks reject, and the program goes on", async () => {
  const source = `import { checkOnlyInjected, checkRetention } from "allokit/testing";
    for (const check of [checkOnlyInjected, checkRetention])
      await check(() => new Uint8Array(1)).catch((error) => console.log(error.message));`;
  const { code, stdout } = await exec(bun, ["-e", source], { env: { DO_NOT_TRACK: "1" } });
  expect(stdout).toMatch(/^checkOnlyInjected cannot work on Bun.*\ncheckRetention cannot work on Bun.*\n$/);
  expect(code).toBe(0);
});

test.skipIf(!bun)("on Bun a benchmark does not charge a case for its own readings", async () => {
  const source = `import { budgetBench } from "allokit/bench";
    const { rows } = await budgetBench({ time: 0 }).add("nothing", () => {}).run();
    console.log(rows[0].heapBytesPerOp);`;
  const { stdout } = await exec(bun, ["-e", source], { env: { DO_NOT_TRACK: "1" } });
  expect(stdout).toBe("0\n");
});

for (const [name, args] of [
  ["bun", []],
  ["deno", ["run", "--allow-all", "--no-lock"]],
]) {
  const program = findProgram(name);
  test.skipIf(!program)(`pages, shared blocks and scratch memory work on ${name}`, async () => {
    const env = { DENO_NO_UPDATE_CHECK: "1", DO_NOT_TRACK: "1" };
    const { stdout, stderr } = await exec(program, [...args, "test/fixtures/pages.js"], { env });
    expect({ stdout, stderr }).toEqual({ stdout: "true true true true\n", stderr: "" });
  });
}
