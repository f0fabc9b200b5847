// Code that has no fault does the same with the checks as without them.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { compileFunction } from "node:vm";
import { sanitize } from "allokit/sanitizer";
import { expect, test } from "vitest";
import { range, script } from "../helpers.ts";
import { programOf } from "./programs.ts";
import { runPlain, runSanitized } from "./run.ts";

const require = createRequire(import.meta.url);

test("generated programs have the same effects in the same order", async () => {
  let effects = 0;
  for (const seed of range(Number(process.env.PROGRAMS ?? 400))) {
    const program = programOf(seed);
    const expected = await runPlain(program);
    assert.deepEqual(await runSanitized(program, {}, { overflow: seed % 3 === 0 }), expected, program);
    effects += expected.length;
  }
  expect(effects).toBeGreaterThan(20_000);
});

test.each([
  'function f() { "use strict"\n return [this, [1][0]] } return f()',
  "const o = {}, k = 'k'; o[k] = () => {}; return [o.k.name, (class {})[k], [function () {}][0].name]",
  "class A { f = () => [1][0]; static g = function () {} } return [new A().f.name, A.g.name]",
  "return [((f = () => [1][0]) => f.name)(), ((a, b = [a][0]) => b).length]",
  "const B = [Object]; return ((x = class extends B[0] { [B[0].name]() {} static y = B[0] }) => [x.name, x.y])()",
  "function f(a, b = arguments[0]) { return [b, new.target, arguments[1]] } return f(1)",
  "const k = 0; with ({ a: [7] }) return [a[k], eval('a[k]')]",
  "let a = [1], k = 0\nlet b = a\n[k]\nk\n++a[k]\nreturn [a, b]",
  "const a = [1]; a[0] = (a[0] = 2, 3); let i = 0; a[i] = i = 5; return a",
  "const a = Uint8Array.of(1, 2); return [Object.keys(a), Object.keys(a.values()), String(a.entries()), a.map(Number)]",
  "return [typeof missing, [1].at?.(0), [1].nope?.(0)[0]]",
])("%j", async (source) => {
  expect(await runSanitized(source)).toEqual(await runPlain(source));
});

test("every line keeps its number, and a file is not rewritten twice", () => {
  const source = "#!/usr/bin/env node\n'use strict'\r\nconst f = (a,\n i) => a[\ni\n]\u2028f([], 0)\n";
  const { code } = sanitize(source, "a.js");
  expect(
    code.split(/\r\n|\n|\u2028/).map((line) => line.replace(/.*(env|strict|const|f\(\[).*|.*/, "$1")),
  ).toEqual(["env", "strict", "const", "", "", "", "f([", ""]);
  expect(sanitize(code, "a.js").code).toBe(code);
});

/** A package of one CommonJS file, as `change` makes it. */
function load(name, change) {
  const [module, path] = [{ exports: {} }, require.resolve(name)];
  const code = change(readFileSync(path, "utf8"), path);
  compileFunction(code, ["module", "exports", "require"])(module, module.exports, require);
  return module.exports;
}

const checked = (code, path) => sanitize(code, path).code;
const text = readFileSync(require.resolve("pako"));
const image = { width: 64, height: 64, data: text.subarray(0, 64 * 64 * 4) };

test.each([
  ["pako", ({ gzip, ungzip }) => [gzip(text), ungzip(gzip(text, { level: 1 }))]],
  ["jpeg-js/lib/encoder.js", (encode) => [encode(image, 80).data]],
  ["jpeg-js/lib/decoder.js", (decode) => [decode(require("jpeg-js").encode(image, 80).data).data]],
  ["acorn", ({ parse }) => [Buffer.from(JSON.stringify(parse(String(text), { ecmaVersion: "latest" })))]],
])("%s gives the same output", (name, use) => {
  const [expected, actual] = [String, checked].map((change) => Buffer.concat(use(load(name, change))));
  expect([actual.length > 1000, actual.equals(expected)]).toEqual([true, true]);
});

test("fflate, which reads out of bounds on purpose, is found to", () => {
  expect(() => load("fflate", checked)).toThrow("Read of index -1 of a Uint8Array is out of bounds");
});

test("the other entries do not load the sanitizer", async () => {
  const { stdout } = await script(`
    for (const entry of ["", "/testing", "/collections", "/sanitizer"]) await import("allokit" + entry);
    console.log(Reflect.ownKeys(globalThis).map(String).filter((key) => /allokit/.test(key)).join());`);
  expect(stdout).toBe("\n");
});
