import { cpSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { must, projectOf } from "./project.ts";

const project = projectOf("copies");

test("a library's copy and the application's work together", async () => {
  const { cwd } = project;
  cpSync(join(cwd, "node_modules"), join(cwd, "library/node_modules"), { recursive: true });
  expect(await must(cwd, process.execPath, "--test-reporter=tap", "copies.spec.mjs")).toMatch(
    /^# pass [1-9]/m,
  );
});
