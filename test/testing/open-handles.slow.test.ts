import { expect, test } from "vitest";
import { jestOn, vitestWith } from "./runners.ts";

// Both a call that waits at a cap and a run that yields values save their caller's context.
const SAVES_CONTEXTS = `
test("saves contexts", async () => {
  const kit = await load();
  const send = kit.cappedChannel(async () => {}, { concurrency: 1 });
  await Promise.all([send(1), send(2)]);
  const task = kit.defineTask(process.cwd() + "/other.mjs", "rows", function* () { yield 1; });
  await kit.inlinePool().run(task, 0, { channel: send });
});`;

test("Jest finds no open handle in allokit", async () => {
  const source = `const load = () => require("allokit"); ${SAVES_CONTEXTS}`;
  const { code, stdout, stderr } = await jestOn("a.test.cjs", source, [], ["--detectOpenHandles"]);
  expect(code, stderr).toBe(0);
  expect(stdout + stderr).not.toContain("open handle");
});

test("vitest finds no async leak in allokit", async () => {
  const source = `const load = () => import("allokit"); ${SAVES_CONTEXTS}`;
  const { code, stdout, stderr } = await vitestWith(source, ["--detectAsyncLeaks"]);
  expect(code, stderr).toBe(0);
  expect(stdout + stderr).not.toMatch(/leak/i);
});
