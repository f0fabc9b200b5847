// Runs tsc on small programs. Each mistake must fail on its own last line, for the reason given.
import { join } from "node:path";
import { expect, test } from "vitest";
import { folderWith, node, range, root, scratchRoot } from "../helpers.ts";

const PRELUDE = `import { type Container, container, type Scope } from "allokit/container";
export const base = container()
  .value("limit", 1)
  .singleton("shared", ({ limit }) => ({ limit }))
  .given<"user", string>("user")
  .scoped("request", ({ user, shared }) => ({ user, limit: shared.limit }))
  .transient("line", ({ request }) => request.user)
  .scoped("slow", async ({ line }) => line.length);
export const app = base.build();
export const scope = app.scope({ user: "ada" });
`;

const CORRECT = `type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
const got = [app.get("limit"), scope.get("user"), scope.get("request"), scope.get("slow")] as const;
export const exact: Same<typeof got, readonly [number, string, { user: string; limit: number }, Promise<number>]> = true;
export const changed: typeof base = base
  .override("limit", () => 2)
  .override("request", ({ user }) => ({ user, limit: 0 }))
  .decorate("line", (line, { request }) => line.repeat(request.limit));
export const narrower: Scope<{ line: string }> = scope;
export const named: Container<{ limit: number }, { line: string }, { user: string }> = app;
await using empty = container().build();
await using inner = empty.scope();
await empty.validate();`;

const missing = (name) => `Property '${name}' does not exist`;
const refused = (name) => `Argument of type '"${name}"' is not assignable`;

const MISTAKES = {
  "a missing name": ['base.scoped("a", ({ nope }) => nope)', missing("nope")],
  "a cycle": ['base.scoped("a", ({ b }) => b).scoped("b", ({ a }) => a)', missing("b")],
  "a part that takes itself": ['base.transient("a", ({ a }) => a)', missing("a")],
  "a singleton on a scoped part": ['base.singleton("a", ({ request }) => request)', missing("request")],
  "a singleton on a transient part": ['base.singleton("a", ({ line }) => line)', missing("line")],
  "a singleton on a scope's value": ['base.singleton("a", ({ user }) => user)', missing("user")],
  "an annotated factory that wants more": [
    'base.singleton("a", (p: { user: string }) => p)',
    "'user' is missing",
  ],
  "a duplicate name": ['base.value("limit", 2)', "limit is already registered"],
  "a duplicate factory": ['base.scoped("line", () => 2)', "line is already registered"],
  "a name that is any string": ['base.value("a" as string, 2)', "a name must be a string literal"],
  "a scoped name asked of the root": ['app.get("request")', refused("request")],
  "an unknown name asked of a scope": ['scope.get("nope")', refused("nope")],
  "a scope without its value": ["app.scope()", "Expected 1 arguments"],
  "a scope's value of the wrong type": ["app.scope({ user: 1 })", "'number' is not assignable"],
  "an override of an unknown name": ['base.override("nope", () => 1)', refused("nope")],
  "an override of another type": ['base.override("limit", () => "1")', "'string' is not assignable"],
  "an override that closes a cycle": ['base.override("line", ({ slow }) => String(slow))', missing("slow")],
  "a decorator that closes a cycle": [
    'base.decorate("line", (_, { slow }) => String(slow))',
    missing("slow"),
  ],
  "a decorator of another type": [
    'base.decorate("line", (line) => line.length)',
    "'number' is not assignable",
  ],
  "a singleton's override on a scoped part": [
    'base.singleton("a", () => "").override("a", ({ line }) => line)',
    missing("line"),
  ],
};

function compile(files, flags = []) {
  const config = { extends: "../../tsconfig.json", include: ["*.ts"], compilerOptions: { rootDir: "." } };
  const cwd = folderWith({ ...files, "tsconfig.json": JSON.stringify(config) }, scratchRoot);
  const tsc = join(root, "node_modules/typescript/bin/tsc");
  return node([tsc, "--outDir", "out", "--pretty", "false", ...flags], { cwd });
}

test("types are inferred exactly, and a wiring file can emit its declarations", async () => {
  expect(await compile({ "main.ts": PRELUDE + CORRECT })).toEqual({ code: 0, stdout: "", stderr: "" });
});

test("no wiring mistake compiles", async () => {
  const cases = Object.entries(MISTAKES);
  const { stdout } = await compile(
    Object.fromEntries(cases.map(([, [code]], n) => [`${n}.ts`, PRELUDE + code])),
  );
  const errors = stdout.split(/^(?=\d+\.ts\()/m);
  for (const [n, [title, [, reason]]] of cases.entries()) {
    const own = errors.filter((error) => error.startsWith(`${n}.ts(${PRELUDE.split("\n").length},`));
    expect.soft(own, title).toEqual([expect.stringContaining(reason)]);
  }
  expect(errors).toHaveLength(cases.length);
});

test("a chain of 100 registrations keeps its types, within a bound on the compiler's work", async () => {
  const link = (n) =>
    `.${n < 50 ? "singleton" : "scoped"}("p${n + 1}", ({ p0, p${n}: last }) => ({ n: last.n + p0.n }))`;
  const main = `import { container } from "allokit/container";
    const app = container().value("p0", { n: 1 })${range(100).map(link).join("\n")}.build();
    // @ts-expect-error: a number, and not any
    app.scope().get("p100").n satisfies string;`;
  const { code, stdout } = await compile({ "main.ts": main }, ["--extendedDiagnostics"]);
  expect(code, stdout).toBe(0);
  // A count, unlike a time, is the same on a busy machine.
  expect(Number(/Instantiations:\s+(\d+)/.exec(stdout)[1])).toBeLessThan(300_000);
});
