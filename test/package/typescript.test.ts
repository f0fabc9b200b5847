// TypeScript 5 in a CommonJS project. The declarations themselves are checked too.
import { expect, test } from "vitest";
import { writeFiles } from "../helpers.ts";
import { everyEntryBut, must, projectOf, timeout, tsc, versionsOf } from "./project.ts";

const project = projectOf("typescript", {
  typescript: "5.9.3",
  ...versionsOf("@types/node", "bullmq", "ioredis"),
});

test.each([
  ["node10", "commonjs"],
  ["node16", "node16"],
])(
  "with %s resolution, every entry compiles, and the program runs",
  { timeout },
  async (resolution, module) => {
    writeFiles(project.cwd, { "entries.ts": everyEntryBut("allokit/vitest") });
    const flags = ["--module", module, "--moduleResolution", resolution, "--outDir", resolution];
    await tsc(project, ...flags, "user.ts", "entries.ts");
    expect(await must(project.cwd, process.execPath, `${resolution}/user.js`)).toBe("42\n");
  },
);

test("a task that is not compiled says what to install", async () => {
  expect(await must(project.cwd, process.execPath, "uncompiled.js")).toMatch(/install tsx, or compile/);
});
