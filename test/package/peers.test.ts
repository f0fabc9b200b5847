// Projects that had other versions of the optional peers before they installed allokit.
import { cpSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { folderWith, node, root, writeFiles } from "../helpers.ts";
import { describeRedis } from "../redis/redis.ts";
import { everyEntryBut, must, projectOf, timeout, tsc, versionsOf } from "./project.ts";

const nodeMajor = Number.parseInt(process.versions.node, 10);
const VITESTS = [
  { vitest: "3.0.9" },
  versionsOf("vitest"),
  // It does not run on Node 20.
  ...(nodeMajor >= 22 ? [{ vitest: "5.1.2", "@types/node": "26.6.12" }] : []),
];

describe.each(VITESTS)("with vitest $vitest", { timeout }, (packages) => {
  const project = projectOf("vitest", { typescript: "5.9.3", ...versionsOf("@types/node"), ...packages });

  test("the resources and the matchers work, and a leak shows its line", async () => {
    const { stdout, stderr } = await node(["node_modules/vitest/vitest.mjs", "run"], {
      cwd: project.cwd,
      timeout,
    });
    expect(stdout, stderr).toContain("1 failed | 2 passed");
    expect(stderr).toMatch(/allocator.alloc\(Uint8Array, 7\);\n\s+\|\s+\^/);
  });

  test("the sanitizer needs no other package, and shows the line of an overrun", async () => {
    const source = `import { test } from "vitest";
      test("reads", () => {
        // allokit-ignore
        new Uint8Array(1)[7 as number];
        new Uint8Array(1)[8 as number];
      });`;
    writeFiles(project.cwd, {
      "overrun.mts": source,
      "sanitized.config.mts": `import { sanitizer } from "allokit/sanitizer";
        import { defineConfig } from "vitest/config";
        export default defineConfig({ plugins: [sanitizer()], test: { include: ["overrun.mts"] } });`,
    });
    const args = ["node_modules/vitest/vitest.mjs", "run", "--config=sanitized.config.mts"];
    const { stderr } = await node(args, { cwd: project.cwd, timeout });
    expect(stderr).toMatch(/Read of index 8 .*\[8 as number];\n\s+\|\s+\^/s);
    const licences = readFileSync(
      join(project.cwd, "node_modules/allokit/dist/THIRD_PARTY_LICENSES.txt"),
      "utf8",
    );
    expect(licences).toMatch(/acorn [\d.]+\n\nMIT License/);
  });

  test("the types fit, in an ES module and in a CommonJS project", () => {
    writeFiles(project.cwd, { "plain.ts": everyEntryBut("allokit/redis", "allokit/jest") });
    return tsc(project, "--noEmit", "--module", "node16", "user.spec.mts", "plain.ts");
  });
});

function testPauses(redis, project) {
  test.each([
    ["an empty queue is paused, and another job is retried", "retry"],
    ["a queue with a run in it is paused", "backlog"],
  ])("runs keep their order when %s", async (_, scenario) => {
    const printed = await must(project.cwd, process.execPath, "paused.mjs", redis.url, scenario);
    expect(printed).toBe("resumed first second\n");
  });
}

describeRedis("the bullmq of this project", (redis) => {
  testPauses(redis, { cwd: join(root, "test/package/setups/peers") });
});

describeRedis("bullmq 5 with ioredis 5", (redis) => {
  const project = projectOf("peers", { bullmq: "5.81.6", ioredis: "5.11.1" });
  testPauses(redis, project);

  test("a task runs, and a message arrives", async () => {
    expect(await must(project.cwd, process.execPath, "redis.mjs", redis.url)).toBe("42\n");
  });
});

describe("with peers that are too old", () => {
  const project = projectOf("peers", {
    bullmq: "1.91.1",
    ioredis: "4.28.5",
    tinybench: "2.5.1",
    vitest: "2.1.9",
  });
  const load = (entry, cwd = project.cwd) =>
    node(["--input-type=module", "-e", `import "${entry}"`], { cwd });

  test.each(["allokit", "allokit/testing"])("%s loads", async (entry) => {
    expect(await load(entry)).toEqual({ code: 0, stdout: "", stderr: "" });
  });

  test.each([
    ["allokit/redis", /allokit\/redis needs bullmq 5\.64 to 6, and 1\.91\.1 is installed/],
    ["allokit/bench", /allokit\/bench needs tinybench 2\.9 or later, and 2\.5\.1 is installed/],
  ])("%s says which version it needs", async (entry, message) => {
    expect((await load(entry)).stderr).toMatch(message);
  });

  test.each([
    ["5.64.0", "5.7.0", /needs ioredis 5\.8 to 6, and 5\.7\.0/],
    ["5.100.0-beta.1", "7.0.0", /needs ioredis .* 7\.0\.0 is installed. Run: npm install ioredis@6/],
    ["7.0.0", "6.0.0", /needs bullmq .* 7\.0\.0 is installed/],
  ])("so it does when bullmq claims to be %s and ioredis %s", async (bullmq, ioredis, message) => {
    const cwd = folderWith({
      "node_modules/bullmq/package.json": JSON.stringify({ version: bullmq }),
      "node_modules/bullmq/index.js": "",
      "node_modules/ioredis/package.json": JSON.stringify({ version: ioredis }),
      "node_modules/ioredis/index.js": "",
    });
    cpSync(join(project.cwd, "node_modules/allokit"), join(cwd, "node_modules/allokit"), { recursive: true });
    expect((await load("allokit/redis", cwd)).stderr).toMatch(message);
  });

  test("so does allokit/vitest", async () => {
    const { stderr } = await node(["node_modules/vitest/vitest.mjs", "run"], { cwd: project.cwd });
    expect(stderr).toMatch(/allokit\/vitest needs vitest 3 or later, and 2\.1\.9 is installed/);
  });
});
