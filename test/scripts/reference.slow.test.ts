import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { expect, test } from "vitest";
import { firstSentence } from "../../scripts/declarations.js";
import { entries, reference } from "../../scripts/reference.js";
import { root } from "../helpers.ts";

test("docs/reference.md is what `npm run docs:reference` writes", () => {
  expect(readFileSync(join(root, "docs/reference.md"), "utf8").replaceAll("\r\n", "\n")).toBe(reference());
});

test("it has every entry of the package", () => {
  const { exports } = createRequire(import.meta.url)("allokit/package.json");
  const published = Object.keys(exports).map((path) => `allokit${path.slice(1)}`);
  const withoutExports = ["package.json", "sanitizer/register", "sanitizer/runtime"].map(
    (path) => `allokit/${path}`,
  );
  expect([...entries().map(([entry]) => entry), ...withoutExports].sort()).toEqual(published.sort());
});

// allokit/jest loads only under Jest.
test.each(entries().filter(([entry]) => entry !== "allokit/jest"))(
  "it has exactly the values that %s exports",
  async (entry, exports) => {
    const values = [...exports].filter(([, { kind }]) => kind !== "type").map(([name]) => name);
    expect(values.sort()).toEqual(Object.keys(await import(entry)).sort());
  },
);

test("a type that is kept for compatibility stands only under the one to use, which has its members", () => {
  const text = reference();
  expect(text).toMatch(/^- `interface ManagedPool .*stats\(\).*\n.*\n {2}- For compatibility, `WorkerPool`/m);
  expect(text).not.toContain("interface WorkerPool ");
});

test("every export has a sentence of JSDoc", () => {
  const all = entries().flatMap(([, exports]) => [...exports]);
  expect(all.filter(([, { forms }]) => !forms[0].summary.endsWith(".")).map(([name]) => name)).toEqual([]);
});

test.each([
  ["* One. Two. ", "One."],
  ["*\n * Wraps `a. b` in\n * Node 20.19. More.\n *\n * @example x();\n ", "Wraps `a. b` in Node 20.19."],
])("the first sentence of %j", (comment, sentence) => {
  expect(firstSentence(comment)).toBe(sentence);
});
