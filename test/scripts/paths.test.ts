import { posix, win32 } from "node:path";
import { expect, test } from "vitest";
import { isExternal, npmCommand, projectPath } from "../../scripts/paths.js";

test.each([
  ["C:\\work\\allokit\\src\\index.ts", win32],
  ["c:/work/allokit/src/index.ts", win32],
  ["\\\\server\\share\\src\\index.ts", win32],
  ["..\\pool\\task.ts", win32],
  ["/work/allokit/src/index.ts", posix],
  ["./task.ts", posix],
  ["\0rolldown/runtime.js", posix],
])("%j is bundled", (id, platform) => {
  expect(isExternal(id, platform)).toBe(false);
});

test.each(["node:fs", "vitest", "@jest/globals"])("%s stays an import on every system", (id) => {
  expect([isExternal(id, posix), isExternal(id, win32)]).toEqual([true, true]);
});

test("a module has the same project path on every system", () => {
  expect(projectPath("C:\\my work", "C:\\my work\\src\\http\\body.ts", win32)).toBe("src/http/body.ts");
  expect(projectPath("/my work", "/my work/src/http/body.ts", posix)).toBe("src/http/body.ts");
});

test("npm is started through a shell on Windows alone", () => {
  expect(npmCommand(["ci", "--include=dev"], "win32")).toEqual(["npm ci --include=dev", [], { shell: true }]);
  expect(npmCommand(["ci"], "darwin")).toEqual(["npm", ["ci"], {}]);
});
