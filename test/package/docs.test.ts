// Every `ts` block in the README and the docs is type-checked and then run, as a module of its own.
// A first line such as `// tasks.ts` names the file, so that later blocks on the page can import it.
// A block named `*.test.ts` runs under vitest. One fenced as `ts no-run` is only type-checked.
// To check only some pages, name them: `PAGES=pools,README npx vitest run test/package/docs.test.ts`.
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { afterAll, beforeAll, expect, test } from "vitest";
import { node, root, scratchRoot, writeFiles } from "../helpers.ts";

const everyPage = [
  "README.md",
  "CONTRIBUTING.md",
  ...readdirSync(join(root, "docs"))
    .filter((name) => name.endsWith(".md"))
    .map((name) => `docs/${name}`),
];
const pages =
  process.env.PAGES?.split(",").map((name) => (name === "README" ? "README.md" : `docs/${name}.md`)) ??
  everyPage;
const textOf = (page) => readFileSync(join(root, page), "utf8");

const blocks = pages.flatMap((page) =>
  [...textOf(page).matchAll(/^```ts( no-run)?\n(.*?)^```/gms)].map(([, noRun, code], index) => ({
    file: `${basename(page, ".md")}/${/^\/\/ (\S+\.ts)\b/.exec(code)?.[1] ?? `block-${index + 1}.ts`}`,
    code,
    runs: !noRun,
  })),
);

mkdirSync(scratchRoot, { recursive: true });
const cwd = mkdtempSync(join(scratchRoot, "docs-"));
const compilation = {};

beforeAll(async () => {
  writeFiles(cwd, {
    ...Object.fromEntries(blocks.map(({ file, code }) => [file, code])),
    // The compiler refuses a project without files, and a page may have no block.
    "empty.ts": "",
    "vitest.config.js":
      "export default { test: { include: ['out/**/*.test.js'], server: { deps: { external: [/\\/dist\\//] } } } };",
    "tsconfig.json": JSON.stringify({
      extends: "../../tsconfig.json",
      compilerOptions: { rootDir: ".", outDir: "out", declaration: false, emitDeclarationOnly: false },
      include: ["**/*.ts"],
    }),
  });
  Object.assign(compilation, await node([join(root, "node_modules/typescript/bin/tsc")], { cwd }));
}, 60_000);

afterAll(() => rmSync(cwd, { recursive: true, force: true }));

test("every block type-checks", () => {
  expect(new Set(blocks.map(({ file }) => file)).size).toBe(blocks.length);
  if (pages === everyPage) expect(blocks.length).toBeGreaterThan(10);
  expect(compilation).toEqual({ code: 0, stdout: "", stderr: "" });
});

test.each(blocks.filter(({ runs }) => runs))(
  "$file runs, and prints what it says it does",
  async ({ file, code }) => {
    const path = `out/${file.replace(/ts$/, "js")}`;
    const runner = file.endsWith(".test.ts") ? [join(root, "node_modules/vitest/vitest.mjs"), "run"] : [];
    const result = await node([...runner, path], { cwd });
    expect(result.code, result.stdout + result.stderr).toBe(0);
    for (const [, printed] of code.matchAll(/console\.log\(.*; \/\/ (.*)/g))
      expect(result.stdout.split("\n")).toContain(printed);
  },
);

/** The anchors that GitHub gives to a page's headings. */
const anchorsOf = (page) =>
  [...textOf(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-"),
  );

test.each(pages)("the links in %s lead somewhere", (page) => {
  const broken = [...textOf(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].filter(
    ([, file, anchor]) => {
      const target = file ? join(dirname(page), file) : page;
      return !existsSync(join(root, target)) || (anchor !== undefined && !anchorsOf(target).includes(anchor));
    },
  );
  expect(broken.map(([link]) => link)).toEqual([]);
});
