// The sanitizer under vitest, Jest and node:test, and in other programs.
import { readdirSync, readFileSync } from "node:fs";
import Module from "node:module";
import { join } from "node:path";
import { sanitize } from "allokit/sanitizer";
import { describe, expect, test } from "vitest";
import { folderWith, node, root, scratchRoot } from "../helpers.ts";
import { READ_PLACES, WHOLE_PLACES, WRITE_PLACES } from "./places.ts";
import { jestIn, vitestIn } from "./runners.ts";

const hasHooks = "registerHooks" in Module;
const REGISTER = ["--import", "allokit/sanitizer/register"];
const nodeIn = (files, ...args) => node(args, { cwd: folderWith(files, scratchRoot) });

describe("each fault in each place fails its test, at its line", () => {
  const places = [...READ_PLACES, ...WRITE_PLACES];
  const cases = [
    ...places.map((place) => [
      `const i = 4; try { ${place} } finally { memory.free(a); }`,
      "is out of bounds",
    ]),
    ...[...places, ...WHOLE_PLACES].map((place) => [
      `const i = 0; memory.free(a); { ${place} }`,
      "that was freed",
    ]),
    // It would pass, but for the resources.
    ["try { a[4]; } catch {} memory.free(a);", "is out of bounds"],
  ];
  /** A file whose line `n` is a test of that name. `wrap` gives a body its `memory`. */
  const fileOf = (header, wrap) =>
    [
      header,
      ...cases.map(([code], n) => `test("${n + 2}", ${wrap(`const a = memory.alloc(Buffer, 4); ${code}`)});`),
    ].join("\n");
  const expectedIn = (file) =>
    Object.fromEntries(
      cases.map(([, words], n) => [
        n + 2,
        [expect.stringMatching(`${words}[^]*\n {4}at [^\n]*${file}:${n + 2}:`)],
      ]),
    );

  test("under vitest", async () => {
    const source = fileOf(
      'import { test } from "allokit/vitest";',
      (body) => `async ({ allocator: memory }) => { ${body} }`,
    );
    expect((await vitestIn({ "a.test.ts": source }, {})).failures).toEqual(expectedIn("a.test.ts"));
  });

  test("under Jest", async () => {
    const header = 'const { withResources } = require("allokit/jest");';
    const source = fileOf(header, (body) => `withResources(async ({ allocator: memory }) => { ${body} })`);
    expect((await jestIn({ "a.test.cjs": source }, true)).failures).toEqual(expectedIn("a.test.cjs"));
  });

  test("under node:test", async () => {
    const header = 'import { test } from "node:test"; import { testingAllocator } from "allokit/testing";';
    const source = fileOf(
      header,
      (body) => `async () => { const memory = testingAllocator(); ${body} memory.dispose(); }`,
    );
    const reporter = `export default async function* (events) {
      for await (const { type, data } of events)
        if (type === "test:fail") yield JSON.stringify([data.name, [data.details.error.cause.stack]]) + "\\n";
    }`;
    const files = {
      "a.test.js": hasHooks ? source : sanitize(source, "a.test.js").code,
      "reporter.js": reporter,
    };
    const { stdout } = await nodeIn(
      files,
      ...(hasHooks ? REGISTER : []),
      "--test",
      "--test-reporter=./reporter.js",
    );
    expect(Object.fromEntries(stdout.trim().split("\n").map(JSON.parse))).toEqual(expectedIn("a.test.js"));
  });
});

describe("under vitest", () => {
  const LIBRARY = `interface Unused { a: number }
export function sum(values: Uint8Array, extra: number): number {
  let total: number = 0;
  for (let i = 0; i < values.length + extra; i++) total += values[i]!;
  return total;
}
export function peek(values: Uint8Array, at: number): number | undefined {
  // allokit-ignore
  if (at > 0) {
    return values[at];
  }
  return values?.[at];
}
export const unused = (values: number[], at = values[0]) => values[at]?.toFixed();
export class Fields { zeros = [1].fill(0); first = [1][0]; }
export const fields = new Fields();`;

  test.for(["forks", "threads", "vmThreads"])(
    "on %s, the code frame shows the access in TypeScript",
    async (pool) => {
      const source = `import { expect, test, vi } from "vitest";
      import { peek, sum } from "./library.ts";
      import { value } from "./mocked.ts";
      vi.mock("./mocked.ts", () => ({ value: Uint8Array.of(5)[Number("0")] }));
      test("overrun", () => void sum(new Uint8Array(3), 1));
      test("others", () => expect([peek(new Uint8Array(1), 9), value]).toEqual([undefined, 5]));`;
      const files = { "a.test.ts": source, "library.ts": LIBRARY, "mocked.ts": "export const value = 1;" };
      const { output, failures } = await vitestIn(files, {}, `--pool=${pool}`);
      expect(failures).toEqual({ overrun: [expect.stringContaining("library.ts:4:67")], others: [] });
      expect(output).toMatch(
        /4\| {3}for \(let i = 0; i < values.length \+ extra; i\+\+\) total \+= values\[i]!;\n +\| {67}\^/,
      );
    },
  );

  test("the options choose the files and the checks", async () => {
    const read = "export const use = (a) => { a[0] = 256; return a[9]; };";
    const cases = ["src/in", "src/out", "other"].map(
      (name) => `test("${name}", async () => void (await import("./${name}.js")).use(new Uint8Array(1)));`,
    );
    const files = { "src/in.js": read, "src/out.js": read, "other.js": read };
    const { failures } = await vitestIn(
      { ...files, "a.test.js": `import { test } from "vitest"; ${cases.join("")}` },
      { include: "src/**", exclude: ["**/out.js"], overflow: true },
    );
    expect(failures).toEqual({ "src/in": [expect.stringContaining("overflows")], "src/out": [], other: [] });
  });

  test("an inlined package is checked if it is included, and allokit never is", async () => {
    const files = {
      "vitest.config.js": `import { sanitizer } from "allokit/sanitizer";
        export default { plugins: [sanitizer({ include: /./ })], test: { server: { deps: { inline: [/peek|dist/] } } } };`,
      "node_modules/peek/index.js": "export const peek = (i) => new Uint8Array(1)[i];",
      "a.test.js": `import { ArrayList } from "allokit"; import { peek } from "peek"; import { expect, test } from "vitest";
        test("package", () => void peek(1));
        test("allokit", () => expect(String(ArrayList)).not.toContain("$allokit"));`,
    };
    const { failures } = await vitestIn(files);
    expect(failures).toEqual({ package: [expect.stringContaining("Read of index 1")], allokit: [] });
  });

  test("a swallowed fault fails its own test, also beside others, and each of the checks", async () => {
    const source = `import { test } from "allokit/vitest";
      import { expect } from "vitest";
      const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
      const swallow = () => { try { new Uint8Array(1)[1]; } catch {} };
      test.concurrent("before", async ({ allocator }) => { await pause(30); });
      test.concurrent("guilty", async ({ allocator, pool, channel }) => { await pause(20); swallow(); await pause(20); });
      test.concurrent("after", async ({ channel }) => { await pause(60); });
      test("toStayWithin", () => expect(swallow).toStayWithin({ peakBytes: 0 }));
      test("toSurviveAllFailures", () => expect(({ allocator }) => swallow(allocator.free(allocator.alloc(Buffer, 1)))).toSurviveAllFailures());
      test("toUseOnlyInjected", () => expect(swallow).toUseOnlyInjected({ allow: ["memory"] }));
      test("toRetainNothing", () => expect(swallow).toRetainNothing());
      test("later", ({ allocator }) => {});`;
    const fault = [expect.stringContaining("Read of index 1")];
    expect((await vitestIn({ "a.test.js": source }, {})).failures).toEqual({
      ...{ before: [], guilty: fault, after: [], later: [] },
      ...{
        toStayWithin: fault,
        toSurviveAllFailures: fault,
        toUseOnlyInjected: fault,
        toRetainNothing: fault,
      },
    });
  });

  test("the other checks raise no false alarm", async () => {
    const source = `import { test } from "allokit/vitest";
      import { heapAllocator } from "allokit";
      import { expect } from "vitest";
      const work = ({ allocator }) => {
        const a = allocator.alloc(Uint32Array, 1000);
        for (const [i] of a.entries()) a.subarray(i)[0] = i;
        allocator.free(a);
      };
      test("passes", async () => {
        await expect(work).toStayWithin({ peakBytes: 4000, allocations: 1 });
        await expect(work).toSurviveAllFailures();
        await expect(work).toUseOnlyInjected();
        await expect(() => work({ allocator: heapAllocator() })).toRetainNothing();
      });`;
    expect((await vitestIn({ "a.test.js": source }, {})).failures).toEqual({ passes: [] });
  });

  test("coverage is the same as without it", async () => {
    const source = `import { test } from "vitest"; import { peek, sum } from "./library.ts";
      test("some", () => void peek(new Uint8Array(sum(Uint8Array.of(1, 2), 0)), 0));`;
    const countsWith = async (options) => {
      const flags = ["--coverage", "--coverage.reporter=json"];
      const { read } = await vitestIn({ "a.test.ts": source, "library.ts": LIBRARY }, options, ...flags);
      const [{ statementMap, s, f, b }] = Object.values(read("coverage/coverage-final.json"));
      return { lines: Object.values(statementMap).map(({ start }) => start.line), s, f, b };
    };
    const plain = await countsWith();
    expect([new Set(Object.values(plain.s)), await countsWith({})]).toEqual([new Set([0, 1, 2]), plain]);
  });
});

test("under Jest, mocks work and coverage is the same as without it", async () => {
  const files = {
    "library.cjs": "exports.pick = (a, i = a[0]) => (i ? a[i] : require('./mocked.cjs')[i]);",
    "mocked.cjs": "module.exports = [1];",
    "a.test.cjs": `const { pick } = require("./library.cjs");
      jest.mock("./mocked.cjs", () => Uint8Array.of(7));
      test("mocked", () => expect(pick([0])).toBe(7));`,
  };
  const runWith = async (isChecked) => {
    const { failures, read } = await jestIn(files, isChecked, "--coverage", "--coverageReporters=json");
    const [{ statementMap, s, f, b }] = Object.values(read("coverage/coverage-final.json"));
    return { failures, statementMap, s, f, b };
  };
  expect(await runWith(true)).toEqual({ ...(await runWith(false)), failures: { mocked: [] } });
});

describe("register", () => {
  const READ = "\nconst at = (i) => new Uint8Array(1)[i];\n";
  const TYPED = "interface Unused {}\nconst at = (i: number) => new Uint8Array(1)[i];\n";
  const TSX = ["--import", "tsx"];
  const onPool = (pool) => ({
    "main.js": `import { ${pool} } from "allokit"; import { task } from "./a.js";
      await using_(${pool}());
      async function using_(pool) { try { await pool.run(task, 1); } finally { await pool.dispose(); } }`,
    "a.js": `import { defineTask } from "allokit";${READ} export const task = defineTask(import.meta.url, "at", at);`,
  });

  test.for([
    ["an ES module", { "a.js": `${READ}at(1); export {};` }, [...REGISTER, "a.js"]],
    ["CommonJS", { "main.cjs": 'require("./a.cjs")', "a.cjs": `${READ}at(1);` }, [...REGISTER, "main.cjs"]],
    [
      "a required ES module",
      { "main.cjs": 'require("./a.js")', "a.js": `${READ}at(1);` },
      [...REGISTER, "main.cjs"],
    ],
    [
      "CommonJS whose exports are imported by name",
      {
        "main.js": 'import { at } from "./all.cjs"; at(1);',
        "all.cjs": 'const none = {}; module.exports = { ...none, ...require("./babel.cjs") };',
        "babel.cjs": `var _again = require("./again.cjs");
          Object.keys(_again).forEach(function (key) {
            if (key === "default" || key === "__esModule") return;
            exports[key] = _again[key];
          });`,
        "again.cjs": 'module.exports = require("./a.cjs");',
        "a.cjs": `${READ}exports.at = at;`,
      },
      [...REGISTER, "main.js"],
    ],
    ["TypeScript", { "a.ts": `${TYPED}at(1); export {};` }, [...REGISTER, "a.ts"]],
    ["TypeScript as CommonJS", { "a.cts": `${TYPED}at(1);` }, [...REGISTER, "a.cts"]],
    ["tsx before it", { "a.ts": `${TYPED}enum E { A = 1 } at(E.A);` }, [...TSX, ...REGISTER, "a.ts"]],
    ["tsx after it", { "a.cts": `${TYPED}enum E { A = 1 } at(E.A);` }, [...REGISTER, ...TSX, "a.cts"]],
    ["a thread", onPool("workerPool"), [...REGISTER, "main.js"]],
    ["a process", onPool("processPool"), [...REGISTER, "main.js"]],
  ])("checks %s, or says what it needs", async ([, files, args]) => {
    const { stderr } = await nodeIn(files, ...args);
    expect(stderr).toMatch(
      hasHooks
        ? /Read of index 1 of a Uint8Array.*\n.*\n {4}at .*\ba\.c?[jt]s:2:/
        : "needs module.registerHooks, which Node",
    );
  });

  test("shows a fault that a `using` hides from node:test", async () => {
    const source = `import { test } from "node:test"; import { testingAllocator } from "allokit/testing";
      test("overruns", () => {
        using memory = testingAllocator();
        memory.alloc(Uint8Array, 1)[1] = 0;
      });`;
    const { code, stdout, stderr } = await nodeIn(
      { "a.test.ts": source },
      ...TSX,
      ...REGISTER,
      "--test",
      "a.test.ts",
    );
    expect([code, stdout + stderr]).toEqual([
      1,
      expect.stringMatching(
        hasHooks ? /Write to index 1 .* at .*a\.test\.ts:4:/s : "needs module.registerHooks",
      ),
    ]);
  });

  test("leaves packages alone", async () => {
    const files = { "node_modules/peek/index.js": `${READ}console.log(at(1));`, "main.js": 'import "peek";' };
    expect((await nodeIn(files, ...REGISTER, "main.js")).stdout).toBe(hasHooks ? "undefined\n" : "");
  });
});

describe("a bug that is planted in an example", () => {
  const sourcesOf = (folder) =>
    readdirSync(join(root, folder)).map((name) => [
      `${folder}/${name}`,
      readFileSync(join(root, folder, name), "utf8"),
    ]);
  const TEST = `import { Readable } from "node:stream";
    import { PNG } from "pngjs";
    import { test } from "allokit/vitest";
    import { decodePng } from "./examples/png/decode.ts";
    import { tally } from "./examples/tally/tally.ts";
    test("png", ({ allocator }) => {
      const image = new PNG({ width: 40, height: 40 });
      image.data = image.data.map((_, at) => (at * at) & 0xff);
      allocator.free(decodePng(allocator, PNG.sync.write(image, { filterType: 4 })).pixels);
    });
    test("tally", async ({ allocator }) => {
      const rows = Array.from({ length: 900 }, (_, n) => \`\${n % 2 ? "same" : n},1\\n\`);
      (await tally(allocator, Readable.from(rows.join("")), { key: 1, sum: 2 })).dispose();
    });`;

  /** The file, the fault, the text to replace, its replacement, and the access if that is elsewhere. */
  const PLANTS = [
    ["png/pixels.ts", "is out of bounds", "at < row.length", "at <= row.length", "const up = above[at]"],
    ["png/decode.ts", "that was freed", "using _stream = defer(() => allocator", "(allocator", "stream.set("],
    ["png/pixels.ts", "overflows", "+ guess) & 0xff", "+ guess)"],
    ["tally/tally.ts", "is out of bounds", "columns.count[index]", "columns.count[index - 1]"],
    [
      "tally/tally.ts",
      "freed when a HashMap grew",
      "const { columns } = totals;",
      "const columns = (row.kept ??= totals.columns);",
      "columns.count[index]",
    ],
    ["tally/tally.ts", "overflows", "count: Float64Array", "count: Uint8Array", "columns.count[index]"],
  ];

  test.for(PLANTS)("%s: %s", async ([file, words, good, bad, access = bad]) => {
    const files = Object.fromEntries([...sourcesOf("examples/png"), ...sourcesOf("examples/tally")]);
    const path = `examples/${file}`;
    expect(files[path]).toContain(good);
    files[path] = files[path].replace(good, bad);
    const line = files[path].split(access)[0].split("\n").length;
    const { failures } = await vitestIn({ ...files, "a.test.ts": TEST }, { overflow: true });
    const fault = expect.stringMatching(`${words}[^]*\n {4}at [^\n]*${file}:${line}:`);
    expect(failures).toEqual({ png: [], tally: [], [file.split("/")[0]]: [fault] });
  });
});
