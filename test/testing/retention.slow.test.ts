import "allokit/vitest";
import { ArrayList, heapAllocator } from "allokit";
import { checkOnlyInjected, checkRetention } from "allokit/testing";
import { expect, onTestFinished, test, vi } from "vitest";
import { leaky, tidy } from "../fixtures/retention.js";
import { deferred, range, rejectionOf, script, vitestOn } from "../helpers.ts";

// A check collects garbage up to 150 times, which is slow on a busy machine.
vi.setConfig({ testTimeout: 120_000 });

function untilTheEnd() {
  const controller = new AbortController();
  onTestFinished(() => controller.abort());
  return controller.signal;
}

test.each(Object.keys(leaky))("keeping %s is a leak, and the function is named", async (name) => {
  const fn = leaky[name](untilTheEnd());
  const error = await rejectionOf(checkRetention(fn));
  expect(error.code).toBe("ERR_LEAK");
  expect(error.message).toContain(`a call, allocated in ${fn.name} (test/fixtures/retention.js:`);
});

test.each(Object.keys(tidy))("no leak is found in %s", async (name) => {
  await expect(tidy[name]()).toRetainNothing();
});

test.each([ArrayBuffer, SharedArrayBuffer])("the contents of a kept %o count", async (Memory) => {
  const kept = [];
  const keep = () => kept.push(new Memory(10_240));
  const { message } = await rejectionOf(checkRetention(keep, { calls: 50, maxBytesPerCall: "9 KiB" }));
  expect(message).toMatch(/^Each call keeps about 10\.\d KiB alive, still after 600 calls; .* allows 9 KiB/);
  expect(message).toContain("10 KiB a call outside the heap");
  await checkRetention(keep, { calls: 50, maxBytesPerCall: "12 KiB" });
});

const GROWTH = {
  "a resizable ArrayBuffer": () => {
    const buffer = new ArrayBuffer(0, { maxByteLength: 2 ** 28 });
    return () => buffer.resize(buffer.byteLength + 65_536);
  },
  "a growable SharedArrayBuffer": () => {
    const buffer = new SharedArrayBuffer(0, { maxByteLength: 2 ** 28 });
    return () => buffer.grow(buffer.byteLength + 65_536);
  },
  "a WebAssembly memory": () => {
    const memory = new WebAssembly.Memory({ initial: 0 });
    return () => memory.grow(1);
  },
  "a shared WebAssembly memory": () => {
    const memory = new WebAssembly.Memory({ initial: 0, maximum: 4096, shared: true });
    return () => memory.grow(1);
  },
};

test.each(Object.keys(GROWTH))("%s that grows in place is a leak, and is counted once", async (name) => {
  const { resize } = ArrayBuffer.prototype;
  const { message } = await rejectionOf(
    checkRetention(GROWTH[name](), { calls: 20, maxBytesPerCall: "9 KiB" }),
  );
  expect(message).toContain("64 KiB a call outside the heap");
  expect(ArrayBuffer.prototype.resize).toBe(resize);
});

test("a buffer that grows and is dropped, or shrinks again, or stops growing is no leak", async () => {
  const options = { maxByteLength: 2 ** 20 };
  await checkRetention(() => new ArrayBuffer(0, options).resize(10_000));
  await checkRetention(() => new ArrayBuffer(10_000, options).resize(0));
  await checkRetention(() => new SharedArrayBuffer(0, options).grow(10_000));
  const [scratch, log] = [new ArrayBuffer(0, options), new SharedArrayBuffer(0, options)];
  await checkRetention(() => [scratch.resize(10_000), scratch.resize(0)]);
  await checkRetention((index) => log.grow(Math.min(index, 1000) * 1000));
});

test.each([
  [checkOnlyInjected, checkRetention],
  [checkRetention, checkOnlyInjected],
])("no proxy is left if %o ends while a later check runs", async (first, second) => {
  const methods = () => [ArrayBuffer.prototype.resize, SharedArrayBuffer.prototype.grow];
  const [before, gate] = [methods(), deferred()];
  const [earlier, later] = [first(() => {}), second(() => gate.promise)];
  await earlier.finally(gate.resolve);
  await later;
  expect(methods()).toEqual(before);
});

test("one buffer that is replaced by ever larger ones is a leak", async () => {
  const [list, row] = [new ArrayList(heapAllocator(), Uint8Array), new Uint8Array(800)];
  await expect(checkRetention(() => list.appendSlice(row))).rejects.toThrow("a call outside the heap");
});

test("growth in fits is given more rounds to die down, but not for ever", async () => {
  const kept = [];
  const growsFor = (rounds) => (round) =>
    round < rounds && kept.push(new ArrayBuffer(1e5 * 2 ** (round % 4)));
  const options = { calls: 1, maxBytesPerCall: "50 kB" };
  await checkRetention(growsFor(20), options);
  await expect(checkRetention(growsFor(Infinity), options)).rejects.toThrow(/still after 36 calls/);
});

test("a huge leak is reported before it has taken all memory", async () => {
  const kept = [];
  await expect(() => kept.push(new ArrayBuffer(2 ** 20))).not.toRetainNothing({ calls: 100 });
  expect(kept.length).toBe(400);
});

test("calls are numbered and awaited one by one, also under fake timers", async () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const events = [];
  const note = async (index) => events.push(await index, index);
  await checkRetention(note, { calls: 2, maxBytesPerCall: "10 MB" });
  expect(events).toEqual(range(6).flatMap((index) => [index, index]));
});

test("the function's own error comes through, even under .not, and the next check works", async () => {
  const fail = () => Promise.reject(new Error("its own"));
  await expect(expect(fail).not.toRetainNothing()).rejects.toThrow("its own");
  await expect(expect(() => {}).not.toRetainNothing()).rejects.toThrow(/stopped growing/);
});

test("a second check at the same time is refused, and the first is not harmed", async () => {
  const [gate, keep] = [deferred(), leaky["a Buffer"]()];
  const first = rejectionOf(checkRetention(() => gate.promise.then(keep)));
  await expect(checkRetention(() => {})).rejects.toThrow(/Await each check before the next/);
  gate.resolve();
  expect((await first).code).toBe("ERR_LEAK");
});

test("wrong arguments are named", async () => {
  await expect(checkRetention(42)).rejects.toThrow(/fn must be a function/);
  await expect(checkRetention(() => {}, { calls: 0 })).rejects.toThrow(/calls must be/);
  await expect(checkRetention(() => {}, { maxBytes: 1 })).rejects.toThrow(/no option "maxBytes"/);
  await expect(checkRetention(() => {}, { maxBytesPerCall: "1k" })).rejects.toThrow(/maxBytesPerCall/);
});

test.each([
  ["ends", "await checkRetention(() => {}); console.log('done')"],
  [
    "exits halfway",
    "await checkRetention((index) => index === 300 && (console.log('done'), process.exit()))",
  ],
])("a program that %s needs no flag, and prints no debugger line", async (_, code) => {
  const result = await script(`import { checkRetention } from "allokit/testing"; ${code}`);
  expect(result).toEqual({ code: 0, stdout: "done\n", stderr: "" });
});

test("the report gives the function's line in the user's own source", async () => {
  const { tests } = await vitestOn({
    "user.test.ts": `import "allokit/vitest";
import { expect, test } from "vitest";
interface ShiftsTheLines {
  whenItIsStripped: true;
}
const pages: string[][] = [];
function render(index: number): void {
  pages.push(new Array(100).fill(String(index)));
}
test("renders", () => expect(render).toRetainNothing(), 25_000);
`,
  });
  expect(tests.renders.failureMessages).toEqual([
    expect.stringMatching(
      /keeps about [89]\d\d B alive.*\n.* B a call, allocated in render \(user.test.ts:7:/,
    ),
  ]);
});
