// No export ignores an argument or an option in silence. Each has a row here, and a new one must get one.
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { Readable } from "node:stream";
import { afterAll, expect, test, vi } from "vitest";
import { root } from "../helpers.ts";

// The Jest entry loads only under Jest, so it is read from the source, with a stand-in for Jest's module.
vi.mock("@jest/globals", () => ({ expect: { extend() {} } }));
const api = { ...(await import("../../src/testing/jest.ts")) };
for (const entry of Object.keys(JSON.parse(readFileSync(join(root, "package.json"), "utf8")).exports)) {
  if (!["./jest", "./sanitizer/register", "./package.json"].includes(entry))
    Object.assign(api, await import(`allokit${entry.slice(1)}`));
}

// If a Redis function got past its checks, it would connect here.
const server = createServer((socket) => socket.destroy()).listen(0, "127.0.0.1");
await once(server, "listening");
afterAll(() => server.close());
const url = `redis://127.0.0.1:${server.address().port}`;

const memory = api.heapAllocator();
const pool = api.inlinePool();
const queue = api.queueChannel();
const fn = async () => {};
const task = api.defineTask(import.meta.url, "task", fn);
const generator = api.defineTask(import.meta.url, "generator", function* () {});
const port = () => new MessageChannel().port1;
const bytes = () => new Uint8Array(8);

/** A parameter that takes any value. */
const ANY = { isAny: true };

/** For each export that ends in options: valid arguments, the last being the least options that it needs. */
const WITH_OPTIONS = {
  allocShared: () => [api.sharedAllocator(), Uint8Array, 1, {}],
  arenaAllocator: () => [memory, {}],
  arenaChannel: () => [fn, {}],
  arenaPool: () => [pool, {}],
  assertWithin: () => [{ peakBytes: 0 }, { peakBytes: 0 }],
  budgetBench: () => [{}],
  cappedAllocator: () => [memory, {}],
  cappedChannel: () => [fn, {}],
  cappedPool: () => [pool, {}],
  checkAllAllocationFailures: () => [fn, {}],
  checkAllFailures: () => [fn, {}],
  checkAllOrders: () => [fn, {}],
  checkOnlyInjected: () => [fn, {}],
  checkRetention: () => [fn, { calls: 1, maxBytesPerCall: 1e9 }],
  debugAllocator: () => [memory, {}],
  defineTask: () => [import.meta.url, "task", fn, {}],
  failingAllocator: () => [memory, { failAt: 0 }],
  failingChannel: () => [fn, { failAt: 0 }],
  failingPool: () => [pool, { failAt: 0 }],
  fallbackAllocator: () => [memory, memory, {}],
  fixedBufferAllocator: () => [bytes(), {}],
  freeListAllocator: () => [bytes(), {}],
  heapProfile: () => [api.testingAllocator(), {}],
  httpChannel: () => ["http://127.0.0.1/", {}],
  inlinePool: () => [{}],
  measure: () => [fn, {}],
  pageAllocator: () => [{}],
  parallelMap: () => [pool, task, [1], {}],
  poolContract: () => [fn, {}],
  portChannel: () => [port(), {}],
  processPool: () => [{}],
  queueChannel: () => [{}],
  readAll: () => [memory, Readable.from([]), {}],
  readLines: () => [memory, Readable.from([]), fn, {}],
  redisChannel: () => [{ url, stream: "s" }],
  redisPool: () => [{ url, queue: "q" }],
  redisReceiver: () => [{ url, stream: "s", group: "g" }],
  requestBudget: () => [{ memory: api.cappedAllocator(memory, { maxBytes: 64 }), maxBodyBytes: 8 }],
  runStream: () => [pool, generator, ANY, {}],
  sanitize: () => ["", "a.js", {}],
  sanitizer: () => [{}],
  select: () => [[api.sending(queue, "")], {}],
  serveTasks: () => [{ url, queue: "q", pool, tasks: [task] }],
  slabAllocator: () => [memory, {}],
  testWith: () => [{}],
  trackingAllocator: () => [memory, {}],
  trackingChannel: () => [fn, {}],
  trackingPool: () => [pool, {}],
  wasmAllocator: () => [{ memory: () => new ArrayBuffer(8), malloc: fn, free: fn }],
  workerPool: () => [{}],
};

/** For each export that has no options: valid arguments for all of its parameters. */
const WITHOUT_OPTIONS = {
  ArrayList: () => [memory, Uint8Array],
  ByteWriter: () => [memory],
  HashMap: () => [memory, String, Uint8Array],
  HashSet: () => [memory, String],
  MultiArrayList: () => [memory, { x: Uint8Array }],
  PriorityQueue: () => [memory, Uint8Array, fn],
  allocatorContract: () => [fn],
  channelContract: () => [fn],
  charge: () => [memory, 1],
  container: () => [],
  defer: () => [fn],
  dupe: () => [memory, bytes()],
  encodeUtf8: () => [memory, ""],
  eventChannel: () => [new EventTarget(), "event"],
  heapAllocator: () => [],
  perThread: () => [fn, fn],
  portReceiver: () => [port()],
  readFile: () => [memory, import.meta.filename],
  sending: () => [queue, ANY],
  sharedAllocator: () => [],
  testingAllocator: () => [memory],
  testingChannel: () => [fn],
  testingPool: () => [pool],
  transferring: () => [ANY, []],
  withResources: () => [fn],
};

/** Other libraries call these two with a context of their own, as a formatter or a parser of flags. */
const CALLBACKS = { formatBytes: () => [1], parseBytes: () => [1] };

/** Not functions of ours. The error classes take their options as `Error` does. */
const EXEMPT = /^(chargeSymbol|poolContractTasks|test|\w+Error)$/;

const admit = api.requestBudget(...WITH_OPTIONS.requestBudget());
const bench = () => api.budgetBench({ time: 0, iterations: 1 });
const report = await bench().add("case", fn).run();
const baseline = join(mkdtempSync(join(tmpdir(), "allokit-")), "baseline.json");
report.save(baseline);
afterAll(() => rmSync(dirname(baseline), { recursive: true }));

/** The methods that end in options: each as a function, and then its row. */
const METHODS = {
  "admit.fetch": [
    (...args) => admit.fetch(...args),
    new Request("http://127.0.0.1/"),
    () => new Response(),
    {},
  ],
  "arena.reset": [(...args) => api.arenaAllocator(memory).reset(...args), {}],
  "bench.add": [(...args) => bench().add(...args), "case", fn, {}],
  "cap.reserve": [(...args) => api.cappedAllocator(memory, {}).reserve(...args), 1, {}],
  "channel.send": [api.queueChannel(), ANY, {}],
  "pool.run": [pool.run, task, ANY, {}],
  "queue.receive": [(...args) => queue("").then(() => queue.receive(...args)), {}],
  "report.compare": [(...args) => report.compare(...args), baseline, {}],
};
for (const [name, [, ...row]] of Object.entries(METHODS)) WITH_OPTIONS[name] = () => row;

const WRONG = Symbol("wrong");

/** The message with which the call is refused, or a note of what happened in place of a clear refusal. */
async function outcomeOf(name, args) {
  try {
    const subject = api[name] ?? METHODS[name][0];
    const result = await (/^[A-Z]/.test(name) ? new subject(...args) : subject(...args));
    await result?.next?.();
    await result?.[Symbol.asyncDispose]?.();
    return "accepted";
  } catch (error) {
    const isOurs = !/Cannot (read|convert|destructure)|is not (a function|iterable|a constructor)$/.test(
      error.message,
    );
    return isOurs && /^(Type|Range)Error$/.test(error.name)
      ? `refused: ${error.message}`
      : `crashed: ${error}`;
  }
}

const ALL = { ...WITH_OPTIONS, ...WITHOUT_OPTIONS, ...CALLBACKS };

test("every export of every entry has a row", () => {
  const exported = Object.keys(api).filter((name) => !EXEMPT.test(name));
  expect(Object.keys(ALL).sort()).toEqual([...exported, ...Object.keys(METHODS)].sort());
});

test.each(Object.keys(ALL).filter((name) => !/^(redis|serveTasks)/.test(name)))(
  "%s accepts the arguments of its row",
  async (name) => {
    expect(await outcomeOf(name, ALL[name]())).toBe("accepted");
  },
);

test.each(Object.entries(ALL))("%s refuses a wrong value for each parameter", async (name, row) => {
  for (const [index, value] of row().entries()) {
    if (value !== ANY)
      expect.soft(await outcomeOf(name, row().with(index, WRONG)), `argument ${index}`).toMatch(/^refused/);
  }
});

test.each(Object.entries(WITH_OPTIONS))(
  "%s refuses an unknown option, and a wrong value for each",
  async (name, row) => {
    const withOption = (key) => outcomeOf(name, row().with(-1, { ...row().at(-1), [key]: WRONG }));
    const refusal = await withOption("misspelt");
    expect(refusal).toMatch(/^refused: .*"misspelt"; the \w+ are /);
    for (const key of refusal.split(" are ")[1].split(", ")) {
      // It takes any value that can be cloned.
      if (key === "data") continue;
      expect.soft(await withOption(key), key).toMatch(new RegExp(`^refused: .*${key}`));
    }
  },
);

test.each(Object.entries(WITH_OPTIONS))(
  "%s refuses what has no keys but is not options",
  async (name, row) => {
    for (const given of [memory, Promise.resolve({}), new Map([["maxBytes", 1]])])
      expect.soft(await outcomeOf(name, row().with(-1, given))).toMatch(/^refused/);
  },
);

test.each(Object.entries(WITHOUT_OPTIONS))(
  "%s refuses options, a parent or a size too many",
  async (name, row) => {
    expect(await outcomeOf(name, [...row(), { maxBytes: 1 }])).toMatch(
      `refused: ${name}: there is no option "maxBytes"`,
    );
    for (const extra of [memory, "1 MiB"])
      expect.soft(await outcomeOf(name, [...row(), extra])).toMatch(/^refused/);
  },
);

test.each(Object.entries({ ...WITHOUT_OPTIONS, ...CALLBACKS }))(
  "%s can be a callback of map and forEach",
  async (name, row) => {
    const key = { id: 1 };
    const extras =
      row().length > 0
        ? [
            [0, ["list"]],
            [key, new Map()],
          ]
        : [["1 MiB", 0, ["list"]], [undefined, 0], [7], [key, key, new Set()]];
    for (const extra of extras) expect.soft(await outcomeOf(name, [...row(), ...extra])).toBe("accepted");
  },
);
