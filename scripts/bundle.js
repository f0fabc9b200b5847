// Bundles src/ into a few readable files in dist/, once as ES modules and once as CommonJS.
import { renameSync, writeFileSync } from "node:fs";
import { relative } from "node:path";
import { rolldown } from "rolldown";

/** Each entry of the package, and its source. */
const ENTRIES = {
  index: "index",
  testing: "testing/index",
  vitest: "testing/vitest",
  jest: "testing/jest",
  bench: "bench/index",
  collections: "collections/index",
  container: "container/index",
  http: "http/index",
  redis: "redis/index",
};

/** Threads import the contract's tasks by their address, so those need a file of their own. */
const POOL_TASKS = "src/testing/contracts/pool-tasks.ts";

/** What stays out of the main file: it loads a package, or only some tests use it. */
const OUTSIDE_CORE = /^src\/(redis\/|bench\/|testing\/(contracts\/|vitest|jest))|index\.ts$/;

const CORE = "allokit-core";

/** See src/internal/platform/frames.ts. */
const marker = (name) => (chunk) =>
  chunk.name === CORE ? `function ${name}() {\n\treturn new Error().stack;\n}` : "";

const INPUT = { platform: "node", external: /^[^./]/, transform: { target: "es2023" } };

/** The code that threads and child processes start from, as a script whose value is its exports. */
async function runtime() {
  const bundle = await rolldown({ ...INPUT, external: [], input: "src/workers/runtime/main.ts" });
  const { output } = await bundle.generate({
    format: "iife",
    name: "runtime",
    strict: true,
    comments: false,
    intro: marker("allokitBegin")({ name: CORE }),
    outro: marker("allokitEnd")({ name: CORE }),
  });
  return `(() => {\n${output[0].code}\nreturn runtime;\n})()`;
}

async function writeCode() {
  const sources = Object.entries(ENTRIES).map(([name, source]) => [name, `src/${source}.ts`]);
  const bundle = await rolldown({
    ...INPUT,
    external: (id, importer) => importer !== undefined && INPUT.external.test(id),
    input: { ...Object.fromEntries(sources), "pool-tasks": POOL_TASKS },
    transform: { ...INPUT.transform, define: { ALLOKIT_RUNTIME: JSON.stringify(await runtime()) } },
  });
  const isCore = (id) => !OUTSIDE_CORE.test(relative(".", id).replaceAll("\\", "/"));
  for (const [format, extension] of Object.entries({ es: "js", cjs: "cjs" })) {
    await bundle.write({
      format,
      dir: "dist",
      entryFileNames: `[name].${extension}`,
      chunkFileNames: ({ name }) => `${name === "testing" ? "contracts" : name}.${extension}`,
      codeSplitting: { groups: [{ name: CORE, test: isCore }] },
      strict: true,
      sourcemap: true,
      minifyInternalExports: false,
      // The declarations have the JSDoc, and each thread would have to skip over it.
      comments: { jsdoc: false },
      intro: marker("allokitBegin"),
      outro: marker("allokitEnd"),
    });
  }
}

/** One set of declarations serves `import` and `require`, so that a class is one type in both. */
function writeTypes() {
  writeFileSync("dist/types/package.json", '{ "type": "commonjs" }\n');
  // vitest is an ES module, and only another can add to its types.
  renameSync("dist/types/testing/vitest.d.ts", "dist/types/testing/vitest.d.mts");
  for (const [name, source] of Object.entries(ENTRIES)) {
    const line = `export * from "./types/${source}.${name === "vitest" ? "mjs" : "js"}";\n`;
    const excuse =
      name === "vitest" ? "// @ts-ignore: vitest loads even a CommonJS project's tests as ES modules.\n" : "";
    writeFileSync(`dist/${name}.d.ts`, line);
    writeFileSync(`dist/${name}.d.cts`, excuse + line);
  }
}

await writeCode();
writeTypes();
