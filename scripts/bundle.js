// Bundles src/ into a few readable files in dist/, once as ES modules and once as CommonJS.
//
// Every thread of a pool parses what `import "allokit"` loads. So `allokit-core` has only the modules that
// the main entry imports, and the rest of each folder of src/ has a chunk of its own.
import { readdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { isBuiltin } from "node:module";
import { join, resolve } from "node:path";
import { rolldown } from "rolldown";
import { ENTRIES, HIDDEN_ENTRIES } from "./entries.js";
import { isExternal, projectPath } from "./paths.js";

/** Threads import the contract's tasks by their address, so those need a file of their own. */
const POOL_TASKS = "src/testing/contracts/pool-tasks.ts";

/** A chunk may import only the chunks before it. "shared" has the internals that the main entry does not use. */
const CHUNKS = [
  "core",
  "shared",
  "collections",
  "container",
  "http",
  "testing",
  "bench",
  "redis",
  "checks",
  "sanitizer",
];

/** In none of those chunks: an entry's own files, and the contracts, which import `POOL_TASKS`. */
const NO_CHUNK =
  /index\.ts$|^src\/testing\/(contracts\/|(vitest(-timeout)?|jest)\.ts$)|^src\/sanitizer\/(register|runtime)\.ts$/;

const isInPackage = (id) => projectPath(".", id).includes("node_modules/");

/** The sanitizer's packages go into its chunk, so that users install nothing more. */
const bundlesPackages = (importer, id) =>
  !isBuiltin(id) && (isInPackage(importer) || projectPath(".", importer).startsWith("src/sanitizer/"));

const INPUT = { platform: "node", transform: { target: "es2023" } };

/** See src/platform/stack/user-frames.ts. It must not end in a tail call, for which Bun drops the frame. */
const marker = (name) => `function ${name}(capture) {\n\treturn { stack: capture(capture, 1).stack };\n}`;
const chunkMarker = (name) => (chunk) => (chunk.name.startsWith("allokit-") ? marker(name) : "");

/**
 * Node 20 and 22 define these symbols only in their main context, and Jest 29 does not copy them into
 * its own. They must exist before any class is defined. Bundlers drop the call, since it is marked pure.
 */
const DISPOSE_SYMBOLS = `/* @__PURE__ */ (() => {
\tif (globalThis.process?.versions?.node === undefined) return;
\tSymbol.dispose ??= Symbol.for("nodejs.dispose");
\tSymbol.asyncDispose ??= Symbol.for("nodejs.asyncDispose");
})();`;

/** The code that threads and child processes start from, as a script whose value is its exports. */
async function runtime() {
  const bundle = await rolldown({ ...INPUT, input: "src/workers/runtime/main.ts" });
  const { output } = await bundle.generate({
    format: "iife",
    name: "runtime",
    strict: true,
    comments: false,
    intro: marker("allokitBegin"),
    outro: marker("allokitEnd"),
  });
  // V8 compiles a function in parentheses at once. It would scan an arrow function twice.
  return `(function () {\n${output[0].code}\nreturn runtime;\n})()`;
}

/** Every module that the main entry imports, directly or not. */
async function coreModules() {
  const ids = new Set();
  const plugins = [{ name: "list", moduleParsed: ({ id }) => void ids.add(id) }];
  const bundle = await rolldown({
    ...INPUT,
    external: (id) => id.startsWith("node:"),
    input: "src/index.ts",
    plugins,
  });
  await bundle.generate();
  return ids;
}

async function writeCode() {
  const [core, runtimeText] = await Promise.all([coreModules(), runtime()]);
  const chunkOf = (id) => {
    const file = projectPath(".", id);
    if (isInPackage(id)) return "sanitizer";
    if (file.startsWith("src/sanitizer/runtime/")) return file.endsWith("/names.ts") ? "shared" : "checks";
    if (!file.startsWith("src/") || NO_CHUNK.test(file)) return undefined;
    return core.has(id) ? "core" : (CHUNKS.find((name) => file.startsWith(`src/${name}/`)) ?? "shared");
  };
  const frames = JSON.stringify(resolve("src/platform/stack/user-frames.ts"));
  const registration = `\nimport { registerChunk } from ${frames};\nregisterChunk(allokitBegin, allokitEnd);`;
  const registerChunks = {
    name: "register-chunks",
    transform: (code, id) =>
      (chunkOf(id) ?? "core") === "core" || isInPackage(id) ? null : { code: code + registration, map: null },
  };
  const sources = Object.entries({ ...ENTRIES, ...HIDDEN_ENTRIES }).map(([name, source]) => [
    name,
    `src/${source}.ts`,
  ]);
  const bundle = await rolldown({
    ...INPUT,
    external: (id, importer) => importer !== undefined && isExternal(id) && !bundlesPackages(importer, id),
    input: { ...Object.fromEntries(sources), "pool-tasks": POOL_TASKS },
    transform: { ...INPUT.transform, define: { ALLOKIT_RUNTIME: JSON.stringify(runtimeText) } },
    plugins: [registerChunks],
  });
  const groups = CHUNKS.map((name) => ({
    // By this prefix, user-frames.ts knows the files of any copy of the library.
    name: name === "core" ? "allokit-core" : `allokit-core-${name}`,
    test: (id) => chunkOf(id) === name,
  }));
  for (const [format, extension] of Object.entries({ es: "js", cjs: "cjs" })) {
    const { output } = await bundle.write({
      format,
      dir: "dist",
      entryFileNames: `[name].${extension}`,
      chunkFileNames: `[name].${extension}`,
      codeSplitting: { groups },
      strict: true,
      sourcemap: true,
      // One other character would make V8 keep the whole file at two bytes for each.
      charset: "ascii",
      minifyInternalExports: false,
      // The declarations have the JSDoc, and each thread would have to skip over it.
      comments: { jsdoc: false },
      intro: chunkMarker("allokitBegin"),
      // Added after tree shaking, which would drop it. It precedes the directive of the CommonJS file.
      postBanner: ({ name }) => (name === "allokit-core" ? `"use strict";\n${DISPOSE_SYMBOLS}` : ""),
      outro: chunkMarker("allokitEnd"),
    });
    writeLicences(output.flatMap(({ moduleIds = [] }) => moduleIds).filter(isInPackage));
  }
}

/** Writes the licence of each package that one of these files belongs to. */
function writeLicences(files) {
  const folders = new Set(
    files.map((file) => /.*node_modules\/(@[^/]+\/)?[^/]+/.exec(projectPath(".", file))[0]),
  );
  const texts = [...folders].sort().map((folder) => {
    const { name, version } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));
    const licence = readdirSync(folder).find((file) => /^licen[cs]e/i.test(file));
    if (licence === undefined) throw new Error(`${name} is bundled, but has no licence file`);
    return `${name} ${version}\n\n${readFileSync(join(folder, licence), "utf8").trim()}\n`;
  });
  const heading = "allokit/sanitizer includes the following packages.\n";
  writeFileSync("dist/THIRD_PARTY_LICENSES.txt", [heading, ...texts].join(`\n${"-".repeat(80)}\n\n`));
}

/** One set of declarations serves `import` and `require`, so that a class is one type in both. */
function writeTypes() {
  writeFileSync("dist/types/package.json", '{ "type": "commonjs" }\n');
  // vitest is an ES module, and only another can add to its types.
  renameSync("dist/types/testing/vitest.d.ts", "dist/types/testing/vitest.d.mts");
  for (const [name, source] of Object.entries({ ...ENTRIES, ...HIDDEN_ENTRIES })) {
    const line = `export * from "./types/${source}.${name === "vitest" ? "mjs" : "js"}";\n`;
    const excuse =
      name === "vitest" ? "// @ts-ignore: vitest loads even a CommonJS project's tests as ES modules.\n" : "";
    writeFileSync(`dist/${name}.d.ts`, line);
    writeFileSync(`dist/${name}.d.cts`, excuse + line);
  }
}

await writeCode();
writeTypes();
