// Each way in which a block ends, through each allocator, wrapper and collection.
import { Readable } from "node:stream";
import * as allokit from "allokit";
import { budgetBench } from "allokit/bench";
import * as collections from "allokit/collections";
import { requestBudget } from "allokit/http";
import * as testing from "allokit/testing";
import { describe, expect, test } from "vitest";
import { script } from "../helpers.ts";
import { faultOf, runSanitized } from "./run.ts";

const library = {
  ...allokit,
  ...collections,
  ...testing,
  budgetBench,
  requestBudget,
  Readable,
  url: import.meta.url,
};

const ALLOCATORS = [
  "testingAllocator()",
  "debugAllocator(heapAllocator(), { quarantineBytes: 0 })",
  "testingAllocator(sharedAllocator())",
  "testingAllocator(slabAllocator(heapAllocator()))",
  "debugAllocator(freeListAllocator(new Uint8Array(1e6)), { quarantineBytes: 0 })",
  "testingAllocator(fixedBufferAllocator(new Uint8Array(1e6)))",
  "cappedAllocator(trackingAllocator(testingAllocator()), { maxBytes: 1e6 })",
  "failingAllocator(testingAllocator(), { failAt: 1e6 })",
  "fallbackAllocator(cappedAllocator(heapAllocator(), { maxBytes: 0 }), testingAllocator())",
  "arenaAllocator(testingAllocator())",
  "arenaAllocator(testingAllocator(sharedAllocator()))",
  "slabAllocator(testingAllocator())",
  "arenaAllocator(slabAllocator(cappedAllocator(testingAllocator(), { maxBytes: 1e6 })))",
  "slabAllocator(arenaAllocator(arenaAllocator(testingAllocator())))",
];

/** A collection `c`, how to add the item `n`, and a view that it lends. */
const COLLECTIONS = [
  ["ArrayList(memory, Int32Array)", "append(n)", "items"],
  ["ByteWriter(memory)", "writeUint32(n)", "items"],
  ["MultiArrayList(memory, { x: Int8Array, y: Float64Array })", "append({ x: 1, y: n })", "columns.x"],
  ["HashMap(memory, Int32Array, Int32Array)", "set(n, n)", "columns.value"],
  ["HashMap(memory, String, Int32Array)", "set(String(n), n)", "toBlocks().columns.value"],
  ["HashSet(memory, String)", "add(String(n))", "keyBytesAt(0)"],
];

describe.each(ALLOCATORS)("on %s", (allocator) => {
  const start = `const memory = ${allocator};`;

  test.each(["memory.free(a)", "memory.realloc(a, 9)", "memory.realloc(a, 5000)"])(
    "%s ends a block and its views, and whoever gets the memory next is not blamed",
    async (end) => {
      const source = `${start}
        const a = memory.alloc(Int32Array, 10), part = a.subarray(2);
        ${end};
        const next = memory.alloc(Int32Array, 10);
        next[3] = next.subarray(2)[0] + [...next].length;`;
      for (const use of ["a[3]", "part[0] = 1"]) {
        const { line, message } = await faultOf(`${source}\n${use}`, library);
        expect(line).toBe(6);
        expect(message).toMatch(
          /that was freed\n.*\n {2}allocated at .*case\.js:2:.*\n {2}freed at .*case\.js:3:/,
        );
      }
    },
  );

  test.each(COLLECTIONS)("a view of a %s ends when it grows or is disposed", async (create, add, view) => {
    const source = `${start} const c = new ${create}; let n = 0; c.${add};
      const view = c.${view}; view[0];\n`;
    const grown = await faultOf(`${source} while (++n < 500) c.${add}; c.${view}[0];\nview[0]`, library);
    expect([grown.line, grown.message]).toEqual([
      4,
      expect.stringMatching(/freed when an? \w+ grew, at .*js:3:/),
    ]);
    const disposed = await faultOf(`${source} c.dispose();\nview[0]`, library);
    expect([disposed.line, disposed.message]).toEqual([4, expect.stringMatching(/freed at .*js:3:/)]);
  });

  test.each([
    ["reset()", "reset"],
    ["dispose()", "disposed"],
  ])("an arena's %s ends its blocks, and those that were cut from them", async (call, verb) => {
    for (const inner of ["arena", "slabAllocator(arena)", "testingAllocator(arena)"]) {
      const source = `${start} const arena = arenaAllocator(memory);
        const a = ${inner}.alloc(Uint8Array, 8); a[0] = 1;
        arena.${call};
        a[0];`;
      const { line, message } = await faultOf(source, library);
      expect([line, message]).toEqual([
        4,
        expect.stringMatching(`freed when its arena was ${verb}, at .*js:3:`),
      ]);
    }
  });
});

test.each([
  ["ArrayList(arena, Int32Array)", "append(1)", "get(0)", "pop()"],
  ["ByteWriter(arena)", "writeUint8(1)", "writeUtf8('a')", "writeBytes(Buffer.of(1))"],
  ["PriorityQueue(arena, Int32Array)", "push(1)", "peek()", "update(1, 2)"],
  ["MultiArrayList(arena, { x: Int8Array })", "append({ x: 1 })", "get(0)", "sort(() => 0)"],
  ["HashMap(arena, Int32Array, Int32Array)", "set(1, 1)", "get(1)", "values().next()"],
  ["HashSet(arena, String)", "add('a')", "has('a')", "keyAt(0)"],
])("a %s cannot be used after its arena's reset, but can be disposed", async (create, ...calls) => {
  const source = `const arena = arenaAllocator(testingAllocator()), c = new ${create}; c.${calls[0]};
    arena.reset(); arena.alloc(Uint8Array, 999);\n`;
  for (const call of calls) {
    expect(await faultOf(`${source}c.${call}`, library)).toMatchObject({
      message: expect.stringMatching(/^Use of an? \w+ whose memory was freed.*its arena was reset/s),
      line: 3,
    });
  }
  await runSanitized(`${source}c.dispose(); arena.dispose();`, library);
});

test("an arena finds a double free, and takes a free after its reset", async () => {
  const source = "const arena = arenaAllocator(testingAllocator()), a = arena.alloc(Uint8Array, 4);";
  await runSanitized(`${source} arena.reset(); arena.free(a);`, library);
  const { message } = await faultOf(`${source} arena.realloc(a, 0);\narena.free(a);`, library);
  expect(message).toMatch(/^Call of free .*js:2:.*freed at .*js:1:/s);
});

test("a shared block is known on both sides of the testing pool", async () => {
  const source = `const memory = testingAllocator(sharedAllocator()), a = memory.alloc(Uint8Array, 4);
    let kept;
    const task = defineTask(url, "keep", ({ part }) => [(kept = part.subarray(1))]);
    const [echo] = await testingPool().run(task, { part: a.subarray(1) });
    kept[0] = echo[0];
    memory.free(a);\n`;
  for (const use of ["kept[0]", "echo[0]"]) expect((await faultOf(source + use, library)).line).toBe(7);
});

test("a message may point to a block that has ended", async () => {
  const source = `const memory = testingAllocator(), job = { scratch: memory.alloc(Uint8Array, 4) };
    memory.free(job.scratch);
    const queue = queueChannel({ capacity: 1 });
    await queue(job);
    return (await queue.receive()) === job;`;
  expect(await runSanitized(source, library)).toBe(true);
});

test("a task's scratch memory ends with the task", async () => {
  const source = `let kept;
    const task = defineTask(url, "keep", (_, { allocator }) => { kept = allocator.alloc(Uint8Array, 4); return kept; });
    const result = await testingPool().run(task);
    result[0] = 1;
    kept[0];`;
  const { line, message } = await faultOf(source, library);
  expect([line, message]).toEqual([
    5,
    expect.stringMatching(/allocated at .*js:2:.*\n {2}freed when its task ended/),
  ]);
});

test("a request's memory ends with the request", async () => {
  const source = `let kept;
    const admit = requestBudget({ memory: cappedAllocator(testingAllocator(), { maxBytes: 1e6 }), scratchBytes: 1e4 });
    const response = await admit.fetch(new Request("http://localhost/"), (scope) => {
      kept = scope.allocator.alloc(Uint8Array, 4);
      return new Response("ok");
    });
    await response.text();
    kept[0];`;
  expect((await faultOf(source, library)).line).toBe(8);
});

test.each([
  "dupe(memory, a)",
  "arena.realloc(a, 9)",
  "new ArrayList(memory, Uint8Array).appendSlice(a)",
  "new ByteWriter(memory).writeBytes(a)",
  "new HashSet(memory, String).has(a)",
  "fixedBufferAllocator(a)",
  "MultiArrayList.fromBlocks({ kind: 'MultiArrayList', length: 4, isBare: false, columns: { a } })",
  `await requestBudget({ memory: cappedAllocator(heapAllocator(), { maxBytes: 1e6 }) })
    .fetch(new Request("http://localhost/"), (scope) => scope.respond(a))`,
  "await parallelMap(inlinePool(), defineTask(url, 'none', () => {}), a)",
  "await queueChannel({ capacity: 1 })(a)",
  "await inlinePool().run(defineTask(url, 'none', () => {}), [a])",
  "await readAll(memory, Readable.from([a]))",
])("%s refuses a block that has ended", async (call) => {
  const source = `const memory = testingAllocator(), arena = arenaAllocator(memory);
    const a = arena.alloc(Uint8Array, 4);`;
  await runSanitized(`${source} ${call}`, library);
  await expect(runSanitized(`${source} arena.reset(); ${call}`, library)).rejects.toThrow(
    /with a Uint8Array that was freed/,
  );
});

test("a swallowed fault fails a benchmark", async () => {
  const source = `const swallow = () => { try { new Uint8Array(1)[1]; } catch {} };
    (await budgetBench({ time: 0, iterations: 1 }).add("swallows", swallow).run()).assert();`;
  await expect(runSanitized(source, library)).rejects.toThrow("Read of index 1");
});

test("past 8,192 live blocks of an arena, a report names the chunk's line", async () => {
  const source = `const arena = arenaAllocator(testingAllocator());
    const blocks = Array.from({ length: 8193 }, () => arena.alloc(Uint8Array, 1));
    arena.reset();`;
  expect((await faultOf(`${source} blocks[8191][0]`, library)).message).toMatch(/\n {2}allocated at/);
  expect((await faultOf(`${source} blocks[8192][0]`, library)).message).toMatch(/in a chunk allocated at/);
});

test("the sanitizer's memory has a bound, and it keeps no view alive", async () => {
  const work = `
    const memory = testingAllocator(), arena = arenaAllocator(memory), slab = slabAllocator(memory);
    const round = async () => {
      for (let n = 0; n < 3000; n++) {
        const from = [memory, arena, slab][n % 3], a = from.alloc(Uint8Array, 8);
        a.subarray(1)[0] = new Uint8Array(10_000)[0];
        from.free(a);
        try { a[0]; } catch {}
      }
      await new Promise(setImmediate);
      gc(); gc();
      return process.memoryUsage().heapUsed;
    };
    for (let n = 0; n < 6; n++) await round();
    const before = await round();
    for (let n = 0; n < 3; n++) await round();
    const large = new WeakRef(((a) => (a[0], a))(new Uint8Array(100)));
    return [(await round()) - before, large.deref()];`;
  const { stdout, stderr } = await script(
    `import * as allokit from "allokit"; import * as testing from "allokit/testing";
     import { sanitize } from "allokit/sanitizer"; import "allokit/sanitizer/runtime";
     Object.assign(globalThis, allokit, testing);
     const { code } = sanitize(${JSON.stringify(`(async () => {${work}})()`)}, "work.js");
     console.log(JSON.stringify(await (0, eval)(code.replace(/var \\$allokit=.*?\\.\\$allokit\\);/, ""))));`,
    ["--expose-gc"],
  );
  const [grownBytes, kept] = JSON.parse(stdout || stderr);
  expect(grownBytes).toBeLessThan(1_500_000);
  expect(kept).toBe(null);
});
