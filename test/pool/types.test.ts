// Runs tsc on a program whose types must be inferred exactly, and on what users wrote against earlier releases.
import { join } from "node:path";
import { expect, test } from "vitest";
import { folderWith, node, root, scratchRoot } from "../helpers.ts";

const PROGRAM = `
import { type Channel, defineTask, inlinePool, parallelMap, perThread, type RunOptions, runStream, type Task, type ThreadPool } from "allokit";

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
const same = <B>() => <A>(_value: A, _proof: Same<A, B>) => {};
const pool = inlinePool();
const uses = { db: perThread(() => new Map<string, number>()) };

const rows = defineTask("m", "a", function* (text: string) { yield { text }; return 1; });
const later = defineTask("m", "b", async function* (n: number, { signal }, { db }) { yield db.size + n; signal.aborted; }, { uses });
const annotated = defineTask("m", "c", function* (n: number): Generator<string> { yield String(n); });
for await (const row of runStream(pool, rows, "a")) same<{ text: string }>()(row, true);
for await (const size of runStream(pool, later, 1)) same<number>()(size, true);
for await (const text of runStream(pool, annotated, 1)) same<string>()(text, true);
same<number>()(await pool.run(rows, "a", { channel: async (row) => same<{ text: string }>()(row, true) }), true);
declare const strings: Channel<string>;
declare const anything: Channel<unknown>;
await pool.run(rows, "a", { channel: anything });
// @ts-expect-error: it yields objects
await pool.run(rows, "a", { channel: strings });
// @ts-expect-error: the input is a string
runStream(pool, rows, 1);
// @ts-expect-error: it takes no channel
await parallelMap(pool, rows, ["a"], { channel: anything });

same<Task<number, number>>()(defineTask("m", "d", (n: number) => n), true);
same<Task<number, string>>()(defineTask("m", "e", async (n: number) => String(n)), true);
same<Task<void, never>>()(defineTask("m", "f", () => { throw new Error(); }), true);
same<Task<string, any>>()(defineTask("m", "g", (text: string) => JSON.parse(text)), true);
same<Task<string, any>>()(defineTask("m", "h", (text: string, context) => JSON.parse(text + context)), true);
same<Task<string, any>>()(defineTask("m", "i", (text: string, _, { db }) => JSON.parse(text + db.size), { uses }), true);
same<Task<number, string>>()(defineTask<number, string>("m", "j", (n) => n.toFixed()), true);
same<Task<number, string>>()(defineTask<number, string, typeof uses>("m", "k", (n, _, { db }) => n.toFixed(db.size), { uses }), true);
same<Task<void, number>>()(defineTask("m", "l", (_, { allocator }) => allocator.alloc(Uint8Array, 1).length), true);
same<Task<number, number>>()(defineTask("m", "n", (n: number, _, factor = 2) => n * factor), true);

export const wrapper: ThreadPool = { concurrency: 1, run: (task, input, options) => pool.run(task, input, options) };
export class Fake implements ThreadPool {
  concurrency = 1;
  run<I, O>(task: Task<I, O>, input: I, options?: RunOptions): Promise<O> {
    return pool.run<I, O>(task, input, options);
  }
}
`;

// Each optional field of each parameter of each exported function, and of the methods that take options.
const OPTIONS = `
import type * as core from "allokit";
import type * as bench from "allokit/bench";
import type * as collections from "allokit/collections";
import type * as http from "allokit/http";
import type * as redis from "allokit/redis";
import type * as testing from "allokit/testing";

type Known<A extends unknown[]> = { [I in keyof A]: unknown extends A[I] ? never : A[I] }[number];
type Arguments<F> = F extends ((...all: infer A) => unknown) | (new (...all: infer A) => unknown) ? Known<A> : never;
type Refused<T> = T extends { length: number } | URL | NodeJS.EventEmitter ? never : string extends keyof T ? never : T extends object
  ? { [K in keyof T]-?: {} extends Pick<T, K> ? (Record<K, undefined> extends Pick<T, K> ? never : K) : never }[keyof T & string]
  : never;
// The two exceptions are fields of a task.
type Wrong<Owner> = Exclude<Refused<{ [Name in keyof Owner]: Arguments<Owner[Name]> }[keyof Owner]>, "uses" | "yields">;
declare function check<Owner>(this: [Wrong<Owner>] extends [never] ? void : Wrong<Owner>): void;

check<typeof core>();
check<typeof bench>();
check<typeof collections>();
check<typeof http>();
check<typeof redis>();
check<typeof testing>();
check<core.ManagedPool>();
check<core.ArenaAllocator>();
check<core.MemoryCap>();
check<core.Receiver>();
check<bench.BudgetBench>();
check<bench.BenchReport>();
check<{ send: core.Channel; admit: http.Admit<undefined> }>();
// @ts-expect-error: this is what it looks for
check<{ run(options?: { signal?: AbortSignal }): void }>();
`;

async function typeErrorsOf(program, options) {
  const compilerOptions = {
    strict: true,
    noEmit: true,
    module: "nodenext",
    target: "esnext",
    types: ["node"],
    skipLibCheck: true,
    ...options,
  };
  const cwd = folderWith(
    {
      "tsconfig.json": JSON.stringify({ compilerOptions }),
      "package.json": '{ "type": "module" }',
      "main.ts": program.replaceAll(
        /"allokit(?:\/(\w+))?"/g,
        (_, entry = "index") => `"../../dist/${entry}.js"`,
      ),
    },
    scratchRoot,
  );
  const { code, stdout } = await node([join(root, "node_modules/typescript/bin/tsc")], {
    cwd,
    timeout: 55_000,
  });
  return [code, stdout];
}

test("the types of tasks, their values and users' own pools hold", { timeout: 60_000 }, async () => {
  expect(await typeErrorsOf(PROGRAM)).toEqual([0, ""]);
});

test("under exactOptionalPropertyTypes, every option may be undefined", { timeout: 60_000 }, async () => {
  expect(await typeErrorsOf(OPTIONS, { exactOptionalPropertyTypes: true })).toEqual([0, ""]);
});
