import "allokit/vitest";
import { AsyncResource } from "node:async_hooks";
import { execFile } from "node:child_process";
import crypto from "node:crypto";
import { once } from "node:events";
import fs, { existsSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { Socket } from "node:net";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";
import { runInThisContext } from "node:vm";
import { Worker } from "node:worker_threads";
import { BudgetExceededError, cappedPool, defineTask, dupe, processPool, workerPool } from "allokit";
import { checkOnlyInjected, measure, testingAllocator } from "allokit/testing";
import { expect, onTestFinished, test, vi } from "vitest";
import { double } from "../../examples/tasks.ts";
import { echo } from "../fixtures/tasks.js";
import { deferred, folderWith, here, nextTurn, range, rejectionOf, script } from "../helpers.ts";

const failureOf = (fn, options) => rejectionOf(checkOnlyInjected(fn, options));
const kindsOf = async (fn, options) => (await failureOf(fn, options)).uses.map(({ kind }) => kind);

/** All properties of what a check patches. */
function builtIns() {
  const TypedArray = Object.getPrototypeOf(Int8Array);
  const classes = [TypedArray, Uint8Array, ArrayBuffer, SharedArrayBuffer, Buffer, TextEncoder, Socket];
  const owners = [...classes, ...classes.map((each) => each.prototype), fs, fs.promises, crypto, WebAssembly];
  const values = owners.flatMap((owner) => Object.values(Object.getOwnPropertyDescriptors(owner)));
  const bufferParent = Object.getPrototypeOf(Buffer[Symbol.species]);
  const { value: global } = Object.getOwnPropertyDescriptor(globalThis, "Uint8Array");
  return [global, bufferParent, structuredClone, fetch, readFileSync, ...values.flatMap(Object.values)];
}

function expectRestored(before) {
  const now = builtIns();
  expect(now.length).toBe(before.length);
  expect(now.filter((value, index) => !Object.is(value, before[index])).length).toBe(0);
}

// Patching runs Node's lazy getters, which then replace themselves.
await checkOnlyInjected(() => {});

test("the report has a row for each line, with the user's own position", async () => {
  const [rows, path, lines] = [[Buffer.alloc(8192)], join(folderWith(), "plot"), []];
  const joinRows = () => [Buffer.concat(rows), lines.push(here())];
  const plot = () => [writeFileSync(path, "text"), lines.push(here())];
  const error = await failureOf(() => [plot(), range(8).map(joinRows)]);
  expect(error).toBeInstanceOf(BudgetExceededError);
  expect(error.message.replace(/:\d+\)/g, ")").split("\n")).toEqual([
    "2 lines took resources that were not injected",
    `  memory, 64 KiB in 8 calls of Buffer.concat, at joinRows (test/testing/${lines[1]})`,
    `  file, by writeFileSync, at plot (test/testing/${lines[0]})`,
  ]);
  expect(error.uses).toEqual([
    { kind: "memory", count: 8, bytes: 65_536, stack: expect.stringMatching(/^ +at joinRows /) },
    { kind: "file", count: 1, bytes: 0, stack: expect.stringMatching(/^ +at plot /) },
  ]);
  expect(error.stack).toBe(`BudgetExceededError: ${error.message}\n${error.uses[0].stack}`);
});

test("maxBytes is a total, and exactly the limit fits", async () => {
  const fn = () => {
    Buffer.alloc(1000);
    return new Uint8Array(24);
  };
  await checkOnlyInjected(fn, { maxBytes: "1 KiB" });
  const { message, uses } = await failureOf(fn, { maxBytes: 1023 });
  expect(uses.map(({ bytes }) => bytes)).toEqual([1000, 24]);
  expect(message).toContain("memory, 1 KiB in all; maxBytes allows 1023 B");
});

test("allow lets one kind through, with the memory that Node takes for it, and no other kind", async () => {
  const server = createServer((_, response) => response.end("hello"));
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  const uses = {
    memory: () => Buffer.alloc(1),
    thread: () => once(new Worker("", { eval: true }), "exit"),
    process: () => promisify(execFile)(process.execPath, ["--version"]),
    file: () => fs.promises.readFile(import.meta.filename),
    network: () => fetch(`http://127.0.0.1:${server.address().port}`).then((reply) => reply.text()),
  };
  for (const [kind, use] of Object.entries(uses)) await checkOnlyInjected(use, { allow: [kind] });
  const all = () => Promise.all(Object.values(uses).map((use) => use()));
  expect(await kindsOf(all, { allow: ["thread", "file"] })).toEqual(["memory", "process", "network"]);
});

test.each([
  ["thread", workerPool],
  ["process", processPool],
])("a pool that was warm before the check is a %s, and nothing else", async (kind, makePool) => {
  await using own = makePool();
  await own.run(echo, 1);
  const { message } = await failureOf(() => cappedPool(own, { concurrency: 1 }).run(echo, 1));
  expect(message).toMatch(
    new RegExp(`^1 line .*\n  ${kind}, by ${makePool.name}, at .*injected.test.ts:\\d+:\\d+$`),
  );
});

test("a testing allocator that the check did not give is not injected", async () => {
  using other = testingAllocator();
  expect(await kindsOf(() => other.free(other.alloc(Uint8Array, 1)))).toEqual(["memory"]);
});

test("checks that overlap, and code outside any check, are not blamed for each other", async () => {
  const before = builtIns();
  const [first, second] = [deferred(), deferred()];
  const guilty = failureOf(() => first.promise.then(() => Buffer.alloc(1)));
  const clean = checkOnlyInjected(() => second.promise);
  const late = failureOf(() => second.promise.then(() => new Uint8Array(2)));
  await nextTurn();
  await fs.promises.readFile(import.meta.filename).then(Buffer.from);
  first.resolve();
  expect((await guilty).uses).toMatchObject([{ bytes: 1 }]);
  second.resolve();
  expect((await late).uses).toMatchObject([{ bytes: 2 }]);
  await clean;
  expectRestored(before);
});

test("a check inside a check reports to both", async () => {
  const inner = () => checkOnlyInjected(() => Buffer.alloc(3), { allow: ["memory"] });
  expect((await failureOf(inner)).uses).toMatchObject([{ bytes: 3 }]);
});

test.each([
  ["passes", () => {}],
  ["fails", () => Buffer.alloc(1)],
  ["throws", () => JSON.parse("{")],
  ["rejects", () => Promise.reject(new Error("its own"))],
  ["throws inside a patched function", () => readFileSync("")],
])("everything is restored when the function %s", async (_, fn) => {
  const before = builtIns();
  await checkOnlyInjected(fn).catch(() => {});
  expectRestored(before);
  expect(await kindsOf(() => existsSync("."))).toEqual(["file"]);
});

test("classes behave as usual during a check, and so does one that is kept after it", async () => {
  const old = new Uint8Array(2);
  const kept = [];
  const fn = async () => {
    kept.push(Uint8Array);
    class Sub extends Uint8Array {}
    expect([old instanceof Uint8Array, old.constructor === Uint8Array, Uint8Array.name]).toEqual([
      true,
      true,
      "Uint8Array",
    ]);
    expect(new Sub(2).slice()).toBeInstanceOf(Sub);
    expect(new Uint8Array(2)).toStrictEqual(old);
    expect(() => kept[0](1)).toThrow(/requires 'new'/);
    expect(await promisify(fs.exists)(".")).toBe(true);
  };
  await checkOnlyInjected(fn, { allow: ["memory", "file"] });
  expect(new kept[0](2)).toStrictEqual(old);
});

const CODEC = `
  const early = Uint8Array;
  await new Promise((resolve) => setTimeout(resolve));
  const late = new Uint8Array(1).constructor;
  export const isIntact = () => early === Uint8Array && late === Uint8Array;`;

test("a module that the runner first imports in a check has the real classes", async () => {
  const path = join(folderWith({ "codec.ts": CODEC }), "codec.ts");
  const bytes = new Uint8Array(1);
  await checkOnlyInjected(() => range(100).map(() => bytes.subarray()) && import(path));
  expect((await import(path)).isIntact()).toBe(true);
});

test("so has one that Node first imports in a check, and its uses are seen", async () => {
  const folder = folderWith({ "codec.mjs": `${CODEC} export const take = () => new Uint8Array(3);` });
  const result = await script(`
    import { checkOnlyInjected } from "allokit/testing";
    const load = () => import(${JSON.stringify(pathToFileURL(join(folder, "codec.mjs")))});
    const bytes = new Uint8Array(1);
    const { uses } = await checkOnlyInjected(async () => {
      for (let count = 0; count < 100; count++) bytes.subarray();
      (await load()).take();
    }).catch((error) => error);
    console.log(uses[0].bytes, (await load()).isIntact());`);
  expect(result).toEqual({ code: 0, stdout: "3 true\n", stderr: "" });
});

test("code beside a check, and a check that allows memory, have the real classes", async () => {
  const [Real, gate] = [Uint8Array, deferred()];
  const isReal = () => Uint8Array === Real && new Real(1).constructor === Real;
  const running = checkOnlyInjected(() => gate.promise);
  await nextTurn();
  const beside = isReal();
  await checkOnlyInjected(() => expect(isReal()).toBe(true), { allow: ["memory"] });
  gate.resolve();
  await running;
  expect(beside).toBe(true);
});

test("a class, or an object's constructor, can be assigned during a check", async () => {
  const before = builtIns();
  function Legacy() {}
  await checkOnlyInjected(() => {
    Object.setPrototypeOf(Legacy, Uint8Array).prototype = Object.create(Uint8Array.prototype);
    Legacy.prototype.constructor = Legacy;
  });
  expect(Legacy.prototype.constructor).toBe(Legacy);
  expectRestored(before);
  const Real = Int16Array;
  await checkOnlyInjected(() => Reflect.set(globalThis, "Int16Array", Legacy));
  const assigned = Int16Array;
  globalThis.Int16Array = Real;
  expect(assigned).toBe(Legacy);
});

test.each([
  ["assignment", (value) => Reflect.set(globalThis, "Uint8Array", value)],
  ["definition", (value) => Object.defineProperty(globalThis, "Uint8Array", { value })],
])("a class that is mocked by %s and put back during a check is the real one after it", async (_, put) => {
  const before = builtIns();
  const descriptor = Object.getOwnPropertyDescriptor(globalThis, "Uint8Array");
  onTestFinished(() => void Object.defineProperty(globalThis, "Uint8Array", descriptor));
  await checkOnlyInjected(() => {
    const saved = Uint8Array;
    put(class {});
    put(saved);
  });
  expectRestored(before);
});

test("a polyfill that assigns the real class does not end the watch on it", async () => {
  const Real = Uint8Array;
  const polyfillAndTake = () => Reflect.set(globalThis, "Uint8Array", Real) && new Uint8Array(1);
  expect(await kindsOf(polyfillAndTake)).toEqual(["memory"]);
});

test("a check leaves no prototype in V8's slow mode", async () => {
  const source = `
    import { checkOnlyInjected } from "allokit/testing";
    const classes = [Uint8Array, Float64Array, ArrayBuffer, SharedArrayBuffer];
    await checkOnlyInjected(() => {});
    console.log(classes.filter(({ prototype }) => !%HasFastProperties(prototype)));`;
  expect(await script(source, ["--allow-natives-syntax"])).toEqual({ code: 0, stdout: "[]\n", stderr: "" });
});

test("a mock and fake timers do not hide a use, and the mock stays", async () => {
  vi.useFakeTimers();
  const spy = vi.spyOn(fs, "statSync");
  onTestFinished(() => void vi.useRealTimers().restoreAllMocks());
  expect(await kindsOf(vi.fn(() => [fs.statSync("."), vi.fn(Buffer.alloc)(1)]))).toEqual(["memory", "file"]);
  expect(fs.statSync).toBe(spy);
});

test("the runner's import() and assertions are not blamed, but the code after and inside them is", async () => {
  const folder = folderWith({ "table.ts": 'import "node:os"; export const table = new Int32Array(256);' });
  const bytes = Buffer.alloc(4);
  const load = async () => {
    await Promise.all([import(join(folder, "table.ts")), import("smart-buffer")]);
    expect(bytes.buffer).toStrictEqual(bytes.buffer);
  };
  await checkOnlyInjected(load);
  expect(await kindsOf(() => load().then(() => Buffer.alloc(1)))).toEqual(["memory"]);
  expect(await kindsOf(() => expect(() => Buffer.alloc(1)).not.toThrow())).toEqual(["memory"]);
});

test("a check at the top of a module sees uses, and Node's own import() is not one", async () => {
  const result = await script(`
    import { checkOnlyInjected } from "allokit/testing";
    await checkOnlyInjected(() => import("pngjs").then(() => console.log("loaded")));
    await checkOnlyInjected(() => new Uint8Array(1)).catch((error) => console.log(error.uses.length));`);
  expect(result).toEqual({ code: 0, stdout: "loaded\n1\n", stderr: "" });
});

test("work that outlives its check is not put down to the next one", async () => {
  const leftOver = [];
  await checkOnlyInjected(() => leftOver.push(AsyncResource.bind(() => Buffer.alloc(1))));
  await expect(() => leftOver[0]()).toUseOnlyInjected();
});

test("the report is bounded, and one kind does not crowd out another", async () => {
  const manyLines = runInThisContext(`() => {${"\nBuffer.alloc(1);".repeat(500)}}`, "many.js");
  const { message, uses } = await failureOf(() => [manyLines(), existsSync(".")]);
  expect(uses.length).toBe(101);
  expect(message.split("\n")).toHaveLength(8);
  expect(message).toMatch(/^At least 101 lines .*memory, on 95 more lines\n {2}file, by existsSync/s);
  expect(await kindsOf(manyLines, { maxBytes: 499 })).toHaveLength(100);
});

test("a leak is left to other checks, but a write after free fails", async () => {
  await checkOnlyInjected(({ allocator }) => allocator.alloc(Uint8Array, 1));
  const error = await failureOf(({ allocator }) => {
    const block = allocator.alloc(Uint8Array, 1);
    allocator.free(block);
    block[0] = 1;
  });
  expect(error.code).toBe("ERR_MEMORY_CORRUPTED");
});

test("the injected pool runs tasks as any other does", async () => {
  const task = defineTask(import.meta.url, "copy", (block, { allocator }, extra = 1) => [
    dupe(allocator, block),
    extra,
  ]);
  const block = Buffer.from("text");
  await checkOnlyInjected(async ({ pool }) => {
    expect([await pool.run(double, 21), await pool.run(task, block)]).toEqual([42, [block, 1]]);
    await expect(pool.run(task, block, { maxBytes: 1 })).rejects.toThrow(/refused 4 B/);
    const { usage } = await measure((measured) => measured.pool.run(task, block), { pool });
    expect(usage.totalBytes).toBe(4);
    await expect(pool.run({}, 1)).rejects.toThrow(/must be made by defineTask/);
  });
});

test("the matcher can be negated, and no error of the function's own makes that pass", async () => {
  await expect(() => Buffer.alloc(1)).not.toUseOnlyInjected();
  await expect(() => Buffer.alloc(1)).toUseOnlyInjected({ maxBytes: 1 });
  await expect(expect(() => Buffer.alloc(1)).toUseOnlyInjected()).rejects.toThrow(
    /1 B in 1 call of Buffer.alloc/,
  );
  await expect(expect(() => {}).not.toUseOnlyInjected()).rejects.toThrow(/used only what was injected/);
  const refused = ({ pool }) => cappedPool(pool, { maxTasks: 0 }).run(double, 1);
  await expect(expect(refused).not.toUseOnlyInjected()).rejects.toThrow(/refused a task/);
});

test("where nothing can be patched, it refuses and does not pass", async () => {
  const source =
    'import { checkOnlyInjected } from "allokit/testing"; await checkOnlyInjected(() => new Int8Array(1));';
  expect((await script(source, ["--frozen-intrinsics"])).stderr).toContain("cannot read stacks here");
});

test("wrong arguments are named", async () => {
  await expect(checkOnlyInjected(42)).rejects.toThrow(/fn must be a function/);
  await expect(checkOnlyInjected(() => {}, { allow: "file" })).rejects.toThrow(/allow must be an array/);
  await expect(checkOnlyInjected(() => {}, { allow: ["files"] })).rejects.toThrow(
    /"network", got \[ 'files' \]/,
  );
  await expect(checkOnlyInjected(() => {}, { maxBytes: "1k" })).rejects.toThrow(/maxBytes/);
  await expect(checkOnlyInjected(() => {}, { allowed: [] })).rejects.toThrow(/no option "allowed"/);
});
