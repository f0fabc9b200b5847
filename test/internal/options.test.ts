import * as allokit from "allokit";
import { container } from "allokit/container";
import * as testing from "allokit/testing";
import { expect, test } from "vitest";

const api = { ...allokit, ...testing };
const memory = api.heapAllocator();
const pool = api.inlinePool();
const channel = async () => {};
const parentOf = (name) => (/Allocator$/.test(name) ? memory : /Pool$/.test(name) ? pool : channel);
const wrappers = Object.keys(api).filter((name) =>
  /^(tracking|capped|arena|failing|slab|debug)[A-Z]/.test(name),
);

test("all the wrappers are under test here", () => {
  expect(wrappers).toHaveLength(14);
});

test.each(wrappers)("%s names an option that does not exist, a bad name and a bad parent", (name) => {
  const required = name.startsWith("failing") ? { failAt: 0 } : {};
  expect(() => api[name](parentOf(name), { ...required, maxByte: 1 })).toThrow(/no option "maxByte"/);
  expect(() => api[name](parentOf(name), { ...required, name: 1 })).toThrow(/name must be a string/);
  expect(() => api[name](parentOf(name), "1 MiB")).toThrow(TypeError);
  expect(() => api[name]({}, required)).toThrow(new RegExp(`${name}: parent must be`));
});

test.each([
  ["cappedAllocator", { maxBytes: "64k" }, RangeError],
  ["cappedAllocator", { maxBytes: null }, TypeError],
  ["cappedAllocator", { maxBlockBytes: -1 }, RangeError],
  ["cappedAllocator", { maxAllocations: "3" }, TypeError],
  ["trackingAllocator", { stacks: "yes" }, TypeError],
  ["trackingAllocator", { stacks: { every: 0 } }, RangeError],
  ["trackingPool", { stacks: { evry: 2 } }, TypeError],
  ["arenaAllocator", { chunkBytes: 0 }, RangeError],
  ["slabAllocator", { retainBytes: Number.NaN }, RangeError],
  ["cappedPool", { concurrency: 0 }, RangeError],
  ["cappedPool", { maxQueued: -1 }, RangeError],
  ["cappedPool", { timeoutMs: 0 }, RangeError],
  ["cappedPool", { timeoutMs: 2 ** 31 }, RangeError],
  ["cappedChannel", { rate: { messages: 1 } }, RangeError],
  ["cappedChannel", { rate: { messages: 1, perMs: 1, per: 1 } }, TypeError],
  ["cappedChannel", { rate: null }, TypeError],
  ["cappedChannel", { sizeOf: 3 }, TypeError],
  ["trackingChannel", { keep: 1.5 }, RangeError],
  ["failingAllocator", { failAt: -1 }, RangeError],
])("%s refuses %j by name", (name, options, type) => {
  expect(() => api[name](parentOf(name), options)).toThrow(type);
  expect(() => api[name](parentOf(name), options)).toThrow(Object.keys(options)[0]);
});

test.each([
  { threads: 0 },
  { threads: 1.5 },
  { threads: Number.NaN },
  { idleMs: -1 },
  { graceMs: Number.NaN },
  { resourceLimits: { stackSizeMb: 0 } },
])("workerPool refuses %j", (options) => {
  expect(() => api.workerPool(options)).toThrow(RangeError);
  expect(() => api.workerPool(options)).toThrow(Object.keys(options)[0]);
});

test("a misspelt resource limit is refused, where Node would ignore it", () => {
  expect(() => api.workerPool({ resourceLimits: { maxOldSpaceMb: 8 } })).toThrow(/no option "maxOldSpaceMb"/);
});

test.each([
  ["heapAllocator", []],
  ["sharedAllocator", []],
  ["testingAllocator", []],
  ["testingPool", [pool]],
  ["testingChannel", [channel]],
  ["eventChannel", [new EventTarget(), "event"]],
  ["portReceiver", [undefined]],
  ["readAll", [memory, []]],
  ["readFile", [memory, import.meta.filename]],
])("%s, which has no options, refuses a limit", async (name, args) => {
  await expect(async () => api[name](...args, { maxBytes: 1 })).rejects.toThrow(
    `${name}: there is no option "maxBytes"`,
  );
});

test("a function without options can still be a container's factory", async () => {
  const app = container().value("maxBytes", 1).singleton("memory", api.heapAllocator).build();
  expect(app.get("memory").alloc(Uint8Array, 2)).toHaveLength(2);
});
