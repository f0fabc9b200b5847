// Data races on the default testing pool: each planted one is found, and correct programs raise no alarm.
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import * as allokit from "allokit";
import {
  checkAllFailures,
  checkAllOrders,
  checkOnlyInjected,
  checkRetention,
  testingAllocator,
  testingPool,
} from "allokit/testing";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { range, rejectionOf } from "../helpers.ts";
import { runSanitized } from "./run.ts";

const { arenaAllocator, defineTask, heapAllocator, sharedAllocator, slabAllocator } = allokit;

/** The race that `source` has, if any. `run(fn, input, options)` runs a function as the task "work". */
async function raceIn(
  source,
  { wrap = (memory) => memory, parent = sharedAllocator(), overflow, ...rest } = {},
) {
  const [allocator, pool] = [testingAllocator(parent), testingPool()];
  const run = (fn, input, options) => pool.run(defineTask("case.js", "work", fn), input, options);
  const variables = { ...allokit, ...rest, memory: wrap(allocator), pool, run };
  const failures = [];
  await runSanitized(source, variables, { overflow }).catch((error) => failures.push(error));
  while (pool.stats().pending > 0) await new Promise(setImmediate);
  for (const resource of [pool, allocator])
    await (async () => resource.dispose())().catch((error) => failures.push(error));
  const [failure] = failures.filter(({ code }) => code !== "ERR_LEAK");
  if (failure !== undefined && !failure.message.startsWith("Data race")) throw failure;
  return failure;
}

/** Two runs on one Buffer of 16 bytes, `a`. `words` and `view` are other views of it. */
const twoRuns = (first, second) => `const a = memory.alloc(Buffer, 16, { alignment: 8 });
  const input = { a, words: new Uint32Array(a.buffer, a.byteOffset, 4), view: new DataView(a.buffer, a.byteOffset, 16) };
  await Promise.allSettled([run(({ a, words, view }) => { ${first} }, input),
    run(({ a, words, view }) => { ${second} }, input)]);`;

/** Code, whether it writes, and the bytes from the first to before the last that it touches. */
const ACCESSES = [
  ["a[5]", false, 5, 6],
  ["a[5] === undefined", false, 5, 6],
  ["a?.[5]", false, 5, 6],
  ["const { 5: x } = a", false, 5, 6],
  ["a[5] &&= 1", false, 5, 6],
  ["words[1]", false, 4, 8],
  ["a['' + 5]", false, 5, 6],
  ["new DataView(a.buffer).getUint16(a.byteOffset + 5)", false, 5, 7],
  ["a.subarray(1, 4).reduce((x, y) => x + y)", false, 1, 4],
  ["a.subarray(1, 4).reduceRight((x, y) => x + y)", false, 1, 4],
  ["new Uint8Array(a.buffer).fill(1, a.byteOffset + 5, a.byteOffset + 7)", true, 5, 7],
  ["a.at(-11)", false, 5, 6],
  ["a.subarray(4)[1]", false, 5, 6],
  ["words.slice(1, -1)", false, 4, 12],
  ["a.toString('hex', 3, 6)", false, 3, 6],
  ["a.readUInt16BE(3)", false, 3, 5],
  ["a.readIntLE(3, 5)", false, 3, 8],
  ["a.readDoubleLE(2)", false, 2, 10],
  ["view.getFloat32(3)", false, 3, 7],
  ["a.copy(Buffer.alloc(3), 1, 4)", false, 4, 6],
  ["new Uint8Array(9).set(a.subarray(2, 6), 1)", false, 2, 6],
  ["const [, x] = words", false, 0, 8],
  ["[...a.subarray(2, 6)]", false, 2, 6],
  ["let n = 0; for (const x of a.subarray(2)) if (++n === 3) break", false, 2, 5],
  ["for (const [i] of words.entries()) if (i === 1) break", false, 0, 8],
  ["a.subarray(1).some((_, i) => i === 3)", false, 1, 5],
  ["a.subarray(1, 4).reduce((x, y) => x + y, 0)", false, 1, 4],
  ["Array.from(a.subarray(2, 6))", false, 2, 6],
  ["Buffer.concat([a.subarray(2, 6)])", false, 2, 6],
  ["words.subarray(1, 3).join()", false, 4, 12],
  ["a[5] = 1", true, 5, 6],
  ["a[5]++", true, 5, 6],
  ["a[5] += 1", true, 5, 6],
  ["a[5] ||= 1", true, 5, 6],
  ["[a[5]] = [1]", true, 5, 6],
  ["words[2] = 0x01010101", true, 8, 12],
  ["a.fill(1, 3, 6)", true, 3, 6],
  ["words.fill(0x01010101, -3, -1)", true, 4, 12],
  ["a['fi' + 'll'](1, 14)", true, 14, 16],
  ["a.set([1, 1], 6)", true, 6, 8],
  ["words.set(Uint32Array.of(0x01010101), 3)", true, 12, 16],
  ["Buffer.from([1, 1, 1]).copy(a, 14)", true, 14, 16],
  ["a.write('é\\x01', 4)", true, 4, 7],
  ["a.write('010101', 4, 2, 'hex')", true, 4, 6],
  ["a.writeInt32LE(-1, 2)", true, 2, 6],
  ["a.writeUIntBE(0x010101, 2, 3)", true, 2, 5],
  ["view.setBigInt64(1, -1n, true)", true, 1, 9],
  ["a.subarray(2, 6).sort()", true, 2, 6],
  ["a.subarray(2, 6).swap16()", true, 2, 6],
];

describe("two runs race on exactly the bytes that an access touches", () => {
  test.each(ACCESSES)("%s", async (code, isWrite, start, end) => {
    for (const byte of new Set([0, start - 1, start, end - 1, end, 15].filter((at) => at >= 0 && at < 16))) {
      const isInside = byte >= start && byte < end;
      const found = [
        await raceIn(twoRuns(code, `a[${byte}] = 0`)),
        await raceIn(twoRuns(`a[${byte}] = 0`, code), { overflow: true }),
        await raceIn(twoRuns(code, `a[${byte}]`)),
      ];
      expect(found.map(Boolean), `byte ${byte}`).toEqual([isInside, isInside, isInside && isWrite]);
    }
  });

  test("copyWithin reads one range and writes another", async () => {
    const bytesThatRace = async (access) => {
      const races = [];
      for (const byte of range(16))
        if (await raceIn(twoRuns("a.copyWithin(13, 2, 9)", access(byte)))) races.push(byte);
      return races;
    };
    expect(await bytesThatRace((byte) => `a[${byte}] = 1`)).toEqual([2, 3, 4, 13, 14, 15]);
    expect(await bytesThatRace((byte) => `a[${byte}]`)).toEqual([13, 14, 15]);
  });

  test.each([
    "a.subarray(0).length",
    "a.slice(0)",
    "a.indexOf(0)",
    "[...a.keys()]",
    "a.fill(...[1, 0, 1])",
    "a.fill(1, '0', '1')",
    "a.fill(1, 9, 9)",
    "try { view.setUint32(-1, 1) } catch {}",
    "Buffer.copyBytesFrom(a, 0, 1)",
    "Buffer.concat([a], 2)",
    "Buffer.compare(a, Buffer.of(1))",
    "a.toString('hex', 0, -1)",
    "a.write('xé€', 0, 2), a.write('x€', 0, 3)",
    "a.write('AQ  ==  ', 'base64')",
    "Buffer.of(1).copy(words.subarray(0), 0)",
  ])("%s is not blamed for byte 2", async (code) => {
    expect(await raceIn(twoRuns(code, "a[2] = 1"))).toBeUndefined();
  });
});

test("the report has both lines, both tasks and the index, and the access has no effect", async () => {
  const blocks = [];
  const source = `const block = memory.alloc(Uint32Array, 201); blocks.push(block);
    const fill = defineTask("case.js", "fill", (part) => {
      for (let i = 0; i < part.length; i++) part[i] = 7;
    });
    const clear = defineTask("case.js", "clear", (part) => {
      part.fill(0);
    });
    await Promise.all([pool.run(fill, block.subarray(0, 101)), pool.run(clear, block.subarray(100))]);`;
  const race = await raceIn(source, { blocks });
  expect(race.code).toBe("ERR_MEMORY_CORRUPTED");
  expect(race.message.split("\n").slice(0, 4)).toEqual([
    'Data race: write to index 0 of a Uint32Array (index 100 of its block), by run 2 of "clear"',
    expect.stringMatching(/^ {2}at .*case.js:6:/),
    expect.stringMatching(/^ {2}races with a write by run 1 of "fill", at .*case.js:3:/),
    expect.stringMatching(/^ {2}allocated at .*case.js:1:/),
  ]);
  expect(/^ {4}at .*/m.exec(race.stack)[0]).toMatch(/case.js:6:/);
  expect(blocks[0][100]).toBe(7);
});

const START = `const a = memory.alloc(Int32Array, 8), lock = memory.alloc(Int32Array, 1);
  const write = (a) => { a[0] = 1 }, read = (a) => a[0], turn = () => new Promise(setImmediate);
  const locked = ({ a, lock }) => {
    while (Atomics.compareExchange(lock, 0, 0, 1) !== 0);
    a[0]++;
    Atomics.store(lock, 0, 0);
  };
  const channel = async () => {};`;

test.each([
  ["the caller writes before the run has started", "const r = run(read, a); a[0] = 1; await r"],
  ["the caller reads before the run has ended", "const r = run(write, a); a[0]; await r"],
  [
    "the caller used the view before it submitted",
    "const get = () => a[0]; get(); const r = run(write, a); get(); await r",
  ],
  [
    "the caller reads what an async task has written",
    "const r = run(async (a) => { await turn(); a[0] = 1; for (let i = 0; i < 9; i++) await turn() }, a); for (let i = 0; i < 4; i++) await turn(); a[0]; await r",
  ],
  [
    "the caller waits for only one of two runs",
    "const [r, s] = [run(read, lock), run(write, a)]; await r; a[0]; await s",
  ],
  [
    "a run reads what its neighbour then reads and writes",
    "await Promise.all([run(read, a), run((a) => { a[0] = a[0] + 1 }, a)])",
  ],
  [
    "many read, and the last writes",
    "await Promise.all([...Array(50).fill(read), write].map((fn) => run(fn, a)))",
  ],
  ["only one side takes the lock", "await Promise.all([run(locked, { a, lock }), run(write, a)])"],
  [
    "a reader without the lock is followed by two with it",
    "const peek = ({ a, lock }) => Atomics.load(lock, 0) + a[0]; await Promise.all([run(read, a), run(peek, { a, lock }), run(locked, { a, lock })])",
  ],
  [
    "Atomics were used on memory that is not shared",
    "const fake = (a) => { Atomics.load(new Int32Array(1), 0); a[0]++ }; await Promise.all([run(fake, a), run(fake, a)])",
  ],
  [
    "the task catches the error",
    "await Promise.all([run(write, a), run((a) => { try { a[0] } catch {} }, a)])",
  ],
  [
    "the task makes its own view of the buffer",
    "const raw = ([buffer, at]) => { new Int32Array(buffer, at, 1)[0] = 1 }; await Promise.all([0, 1].map(() => run(raw, [a.buffer, a.byteOffset])))",
  ],
  [
    "a generator and another run",
    "await Promise.all([run(function* (a) { yield; a[0] = 1 }, a, { channel }), run(read, a)])",
  ],
  [
    "through a wrapper",
    "await parallelMap(cappedPool(arenaPool(pool), { concurrency: 2 }), defineTask('x', 'w', write), [a, a])",
  ],
])("it is a race when %s", async (_, source) => {
  expect((await raceIn(START + source))?.message).toMatch(/^Data race/);
});

test.each([
  [
    "neighbouring bytes",
    "const b = memory.alloc(Uint8Array, 64); await Promise.all(Array.from(b, (_, i) => run((i) => { i.b[i.i]++ }, { b, i })))",
  ],
  [
    "many readers and the caller",
    "const all = Promise.all(Array(200).fill(a).map((a) => run(read, a))); a[0]; await all",
  ],
  [
    "a block that is used again after its run has settled",
    "for (let i = 0; i < 3; i++) { a[0] = 2; await run(write, a); a[0] }",
  ],
  [
    "the same while another run is pending throughout",
    "const other = testingPool(); let end; const slow = other.run(defineTask('x', 's', () => new Promise((r) => end = r))); for (let i = 0; i < 3; i++) { a[0] = 2; await run(write, a); a[0] } end(); await slow",
  ],
  [
    "a run that follows from another's end",
    "await Promise.all([run(write, a).then(() => run(write, a)), run(write, lock)])",
  ],
  [
    "runs that a cap keeps apart",
    "await parallelMap(cappedPool(pool, { concurrency: 1 }), defineTask('x', 'w', write), [a, a])",
  ],
  [
    "a counter on Atomics",
    "const all = Promise.all([0, 1].map(() => run((a) => Atomics.add(a, 0, 1), a))); Atomics.load(a, 0); await all; a[0]",
  ],
  ["a lock between runs", "await Promise.all([0, 1, 2].map(() => run(locked, { a, lock })))"],
  ["a lock between a run and the caller", "const r = run(locked, { a, lock }); locked({ a, lock }); await r"],
  [
    "a flag that is set after the write",
    "await Promise.all([run(({ a, lock }) => { a[0] = 1; Atomics.store(lock, 0, 1) }, { a, lock }), run(({ a, lock }) => Atomics.load(lock, 0) && a[0], { a, lock })])",
  ],
  [
    "a generator and its loop",
    "for await (const i of runStream(pool, defineTask('x', 'g', function* (a) { for (let i = 0; i < 8; i++) { a[i] = 1; yield i } }), a)) a[i]",
  ],
  [
    "a run that is given what a generator has yielded",
    "const other = testingPool(); await run(async function* (a) { a[0] = 1; yield }, a, { channel: () => other.run(defineTask('x', 'r', read), a) })",
  ],
  [
    "a task and the listener of its signal",
    "const c = new AbortController(); const r = run((a, { signal }) => new Promise((end) => { a[0] = 1; signal.onabort = () => end(a[0] = 2) }), a, { signal: c.signal }); await turn(); await turn(); c.abort(); await r.catch(() => {})",
  ],
  [
    "a task and a run that it submits",
    "await run(async (a) => { a[0] = 2; await testingPool().run(defineTask('x', 'w', write), a) }, a)",
  ],
  [
    "a lock in code that is not checked",
    "const enter = new Function('lock', 'Atomics.compareExchange(lock, 0, 0, 1)'), { store } = Atomics; const work = ({ a, lock }) => { enter(lock); a[0]++; store(lock, 0, 0) }; await Promise.all([0, 1].map(() => run(work, { a, lock })))",
  ],
  [
    "a look at the output in onReport",
    "let seen; await run(write, a, { onReport: () => { seen = a[0] } }); if (seen !== 1) throw new Error('unseen')",
  ],
  ["the ignore comment", "const r = run(write, a);\n// allokit-ignore\na[0];\nawait r"],
])("there is no alarm for %s", async (_, source) => {
  expect(await raceIn(START + source, { testingPool })).toBeUndefined();
});

test("blocks that are not shared are copied, and cannot race", async () => {
  expect(await raceIn(twoRuns("a[0] = 1", "a[0] = 1"), { parent: heapAllocator() })).toBeUndefined();
});

test("one test's use of Atomics does not excuse the caller of the next", async () => {
  // Nor does a check whose runs never settle keep it from being forgotten.
  await rejectionOf(checkAllOrders(({ pool }) => void pool.run(defineTask("x", "left", () => {}))));
  await raceIn(`${START} Atomics.load(lock, 0)`);
  expect(await raceIn(`${START} const r = run(locked, { a, lock }); a[0]; await r`)).toBeDefined();
});

test.each([arenaAllocator, slabAllocator])(
  "the blocks of a %o over the allocator are watched, each by itself",
  async (wrap) => {
    const source = (other) => `const [a, b] = [0, 1].map(() => memory.alloc(Uint8Array, 3));
    await Promise.all([a, ${other}].map((block) => run((block) => block.fill(1), block)));`;
    expect([await raceIn(source("b"), { wrap }), await raceIn(source("a"), { wrap })].map(Boolean)).toEqual([
      false,
      true,
    ]);
  },
);

test("a block that ends while its accesses are being recorded is a use after free", async () => {
  const source = `${START} const get = () => a[1], r = run(read, lock); get(); get(); memory.free(a); try { get() } finally { await r }`;
  await expect(raceIn(source)).rejects.toThrow("Read of index 1 of an Int32Array that was freed");
});

test("bounds and overflow are still checked on a watched block", async () => {
  const looping = (code) => twoRuns(`for (let i = 0; i < 300; i++) ${code}`, "");
  await expect(raceIn(looping("a[i] = 1"))).rejects.toThrow("index 16 of a Buffer is out of bounds");
  await expect(raceIn(looping("a[i / 2]"))).rejects.toThrow("index 0.5 of a Buffer is out of bounds");
  await expect(raceIn(looping("a[0] += 1"), { overflow: true })).rejects.toThrow("Write of 256");
});

describe("in the other checks", () => {
  const program = (extra) =>
    runSanitized(
      `const fill = defineTask("case.js", "fill", (part) => void part.fill(1));
      return async ({ allocator, pool }) => {
        const a = allocator.alloc(Uint8Array, 9);
        try { await parallelMap(pool, fill, [a.subarray(0, 4 + ${extra}), a.subarray(4)]); } finally { allocator.free(a); }
      };`,
      allokit,
    );

  test.each([checkAllOrders, checkAllFailures, checkOnlyInjected])(
    "%o finds an overlap, and only that",
    async (check) => {
      await check(await program(0), { allocator: sharedAllocator() });
      const error = await rejectionOf(check(await program(1), { allocator: sharedAllocator() }));
      expect([error.code, error.message]).toEqual([
        "ERR_MEMORY_CORRUPTED",
        expect.stringContaining("Data race"),
      ]);
    },
  );
});

test("a place that takes turns between views keeps them apart", async () => {
  const source = (
    last,
  ) => `const [a, b] = [0, 1].map(() => memory.alloc(Uint8Array, 8)), put = (view, i) => { view[i] = 1 };
    await Promise.all([run((b) => b[7], b), run(([a, b]) => { for (let i = 0; i < 8; i++) { put(a, i); put(b, Math.min(i, ${last})) } }, [a, b])]);`;
  expect([await raceIn(source(6)), await raceIn(source(7))].map(Boolean)).toEqual([false, true]);
});

test("a table that many runs read in turn is no retained memory", async () => {
  const source = `const table = memory.alloc(Uint8Array, 65_536);
    await checkRetention(() => run((table) => table[0] + table[9], table));`;
  expect(await raceIn(source, { checkRetention })).toBeUndefined();
});

test("thousands of overlapping runs keep their histories straight", async () => {
  const source = (last) => `const a = memory.alloc(Uint8Array, 3000);
    await Promise.all(Array.from({ length: 3000 }, (_, i) => run(({ a, i }) => { a[i] = 1; a[${last}] }, { a, i })));`;
  expect(await raceIn(source("i"))).toBeUndefined();
  expect((await raceIn(source("i === 2999 ? 7 : i"))).message).toMatch(
    /index 7 .* by run 3000 .*a write by run 8 of/s,
  );
});

test("it agrees with the rule, on programs of runs and accesses of every size", async () => {
  const access = fc.record({
    size: fc.constantFrom(1, 2, 8),
    index: fc.nat(31),
    isWrite: fc.constantFrom(false, false, true),
  });
  const step = fc.oneof(
    fc.record({ run: fc.array(access, { maxLength: 3 }), usesAtomics: fc.constantFrom(false, false, true) }),
    fc.record({ caller: access }),
    fc.constant({ awaitOldest: true }),
  );
  const bytesOf = ({ size, index }) => range(size).map((byte) => (index % (32 / size)) * size + byte);
  const conflict = (a, b) => (a.isWrite || b.isWrite) && bytesOf(a).some((byte) => bytesOf(b).includes(byte));
  const codeOf = ({ size, index, isWrite }) => `v[${size}][${index % (32 / size)}]${isWrite ? " = 1" : ""};`;
  const found = { true: 0, false: 0 };
  const agrees = async (steps) => {
    const pending = [];
    let hasRace = false;
    const lines = steps.map(({ run, usesAtomics, caller }) => {
      if (run === undefined && caller === undefined) return pending.shift() ? "await runs.shift();" : "";
      const others = pending
        .filter((other) => !(usesAtomics && other.usesAtomics))
        .flatMap((other) => other.run);
      hasRace ||= (run ?? [caller]).some((a) => others.some((b) => conflict(a, b)));
      if (caller) return codeOf(caller);
      pending.push({ run, usesAtomics });
      const body = `${usesAtomics ? "Atomics.load(v[1], 0);" : ""}${run.map(codeOf).join("")}`;
      return `runs.push(run((v) => { ${body} }, v).catch(() => {}));`;
    });
    const start = `const a = memory.alloc(Float64Array, 4), runs = [];
      const v = { 8: a, 2: new Uint16Array(a.buffer, a.byteOffset, 16), 1: new Uint8Array(a.buffer, a.byteOffset, 32) };`;
    expect((await raceIn([start, ...lines].join("\n"))) !== undefined).toBe(hasRace);
    found[hasRace]++;
  };
  await fc.assert(fc.asyncProperty(fc.array(step, { minLength: 3, maxLength: 12 }), agrees), {
    seed: 33,
    numRuns: 500,
  });
  expect(Math.min(found.true, found.false)).toBeGreaterThan(100);
});

test("the arguments that it looks at are neither kept alive nor renamed", async () => {
  const source = `const cache = new Map();
    let big = {};
    const ref = new WeakRef(big);
    cache.set(1, big);
    cache.delete(1);
    big = null;
    await new Promise(setImmediate);
    collect();
    cache.set("fn", () => new Error().stack.split("\\n")[1]);
    return [ref.deref(), cache.get("fn")().includes("$allokit")];`;
  setFlagsFromString("--expose-gc");
  expect(await runSanitized(source, { collect: runInNewContext("gc") })).toEqual([undefined, false]);
});
