import { getEventListeners } from "node:events";
import { cappedAllocator, heapAllocator as heap, trackingAllocator } from "allokit";
import { failingAllocator } from "allokit/testing";
import { expect, test } from "vitest";
import { nextTurn, range, rejectionOf, thrownBy } from "../helpers.ts";

const cap = (maxBytes, options) => cappedAllocator(heap(), { maxBytes, ...options });

test("fifty jobs of 3 MiB all run under 8 MiB, in order, two at a time", async () => {
  const memory = cap("8 MiB");
  const started = [];
  await Promise.all(
    range(50).map(async (index) => {
      using room = await memory.reserve("3 MiB");
      started.push(index);
      const block = room.alloc(Uint8Array, 3 * 2 ** 20);
      await nextTurn();
      room.free(block);
    }),
  );
  expect(started).toEqual(range(50));
  expect(memory.stats()).toEqual({ liveBytes: 0, peakBytes: 6 * 2 ** 20, remainingBytes: 8 * 2 ** 20 });
});

test("a reservation is capped at its size, and keeps the room of what it frees", async () => {
  const memory = cap(100);
  using room = await memory.reserve(60, { name: "upload" });
  const block = room.alloc(Uint8Array, 50);
  expect(thrownBy(() => room.alloc(Uint8Array, 11))).toMatchObject({
    message: 'Reservation "upload" refused 11 B: 50 B of 60 B is in use',
    budget: "upload",
  });
  expect(memory.stats()).toMatchObject({ liveBytes: 50, remainingBytes: 40 });
  expect(memory.reservations()).toEqual({ reservedBytes: 10, waiting: 0 });
  expect(thrownBy(() => memory.free(block)).code).toBe("ERR_INVALID_FREE");
  room.free(block);
  expect([memory.stats().remainingBytes, room.stats().remainingBytes]).toEqual([40, 60]);
});

test("disposal returns the unused part, and a live block follows when it is freed", async () => {
  const memory = cap(100);
  const room = await memory.reserve(100);
  const block = room.alloc(Uint8Array, 30);
  const next = memory.reserve(80);
  room.dispose();
  room.dispose();
  expect([memory.stats().remainingBytes, memory.reservations().waiting]).toEqual([70, 1]);
  expect(thrownBy(() => room.alloc(Uint8Array, 1)).code).toBe("ERR_DISPOSED");
  room.free(block);
  expect((await next).stats().remainingBytes).toBe(80);
});

test("a small reservation waits behind a large one, and a plain alloc overtakes both", async () => {
  const memory = cap(100);
  await memory.reserve(50);
  memory.reserve(60);
  memory.reserve(1);
  expect(memory.alloc(Uint8Array, 50)).toHaveLength(50);
  expect(memory.reservations()).toEqual({ reservedBytes: 50, waiting: 2 });
});

test("a refusal counts what is reserved, and names the largest reservations", async () => {
  const memory = cap(100, { name: "server" });
  for (const [bytes, name] of [[5, "a"], [40, "b"], [10], [30, "c"], [1, "d"]])
    await memory.reserve(bytes, { name });
  expect(thrownBy(() => memory.alloc(Uint8Array, 20))).toMatchObject({
    message:
      'Budget "server" refused 20 B: 86 B of 100 B is in use or reserved. ' +
      'Largest of 5 reservations: "b" (40 B), "c" (30 B), unnamed (10 B)',
    used: 86,
  });
});

test("more than the whole cap, or a full queue, rejects at once", async () => {
  const memory = cap(100);
  await memory.reserve(100, { name: "hog" });
  for (const _ of range(1024)) memory.reserve(1);
  expect(await rejectionOf(memory.reserve(101))).toMatchObject({ code: "ERR_OUT_OF_MEMORY", limit: 100 });
  const full = await rejectionOf(memory.reserve(1));
  expect(full).toMatchObject({ code: "ERR_BUDGET_EXCEEDED", limit: 1024, used: 1024 });
  expect(full.message).toMatch(/maxQueued allows 1,024 waiters.*"hog"/);

  const impatient = cap(1, { maxQueued: 0 });
  await impatient.reserve(1);
  expect((await rejectionOf(impatient.reserve(1))).code).toBe("ERR_BUDGET_EXCEEDED");
});

test("an abort lets the next one in, but none that shares its signal, and no listener stays", async () => {
  const memory = cap(100);
  const controller = new AbortController();
  const { signal } = controller;
  await memory.reserve(50, { signal });
  const waits = [memory.reserve(60, { signal }), memory.reserve(10, { signal }), memory.reserve(20)];
  controller.abort("gone");
  waits.push(memory.reserve(0, { signal }));
  const outcomes = await Promise.allSettled(waits);
  expect(outcomes.map(({ reason }) => reason)).toEqual(["gone", "gone", undefined, "gone"]);
  expect(memory.reservations()).toEqual({ reservedBytes: 70, waiting: 0 });

  const unused = new AbortController().signal;
  const granted = memory.reserve(40, { signal: unused });
  outcomes[2].value.dispose();
  await granted;
  expect([signal, unused].flatMap((each) => getEventListeners(each, "abort"))).toEqual([]);
});

test("the cap's other limits, and its parent, can still refuse, which uses up nothing", async () => {
  const parent = failingAllocator(trackingAllocator(heap()), { failAt: 1 });
  const memory = cappedAllocator(parent, { maxBytes: 100, maxBlockBytes: 10 });
  const room = await memory.reserve(50);
  expect(() => room.alloc(Uint8Array, 11)).toThrow(/maxBlockBytes/);
  room.alloc(Uint8Array, 10);
  expect(() => room.alloc(Uint8Array, 10)).toThrow(/on purpose/);
  expect([room.stats().remainingBytes, memory.reservations().reservedBytes]).toEqual([40, 40]);

  const once = await cap(100, { maxAllocations: 1 }).reserve(50);
  once.alloc(Uint8Array, 1);
  expect(() => once.alloc(Uint8Array, 1)).toThrow(/1 allocation is used up/);
});

test("bad arguments reject, and name themselves", async () => {
  const memory = cap(100);
  await expect(memory.reserve("3m")).rejects.toThrow(/reserve: bytes/);
  await expect(memory.reserve(-1)).rejects.toThrow(RangeError);
  await expect(memory.reserve(1, { timeoutMs: 5 })).rejects.toThrow(/no option "timeoutMs"/);
  await expect(memory.reserve(1, { signal: true })).rejects.toThrow(/reserve: signal/);
  expect(() => cap(1, { maxQueued: -1 })).toThrow(/maxQueued/);
});

test("a higher priority is served first, and equal ones keep their order", async () => {
  const memory = cap(10);
  const blocker = await memory.reserve(10);
  const served = [];
  const waits = Object.entries({ a: undefined, b: -0.5, c: 3, d: 0, e: 3 }).map(async ([name, priority]) => {
    using _ = await memory.reserve(10, { priority });
    served.push(name);
  });
  blocker.dispose();
  await Promise.all(waits);
  expect(served.join("")).toBe("ceadb");
});

test("only a higher priority passes a waiter that does not fit, even when the queue is full", async () => {
  const memory = cap(100, { maxQueued: 2 });
  await memory.reserve(50);
  memory.reserve(60, { priority: 1 });
  memory.reserve(1, { priority: 1 });
  await memory.reserve(10, { priority: 2 });
  expect(memory.reservations()).toEqual({ reservedBytes: 60, waiting: 2 });
  expect((await rejectionOf(memory.reserve(50, { priority: 2 }))).code).toBe("ERR_BUDGET_EXCEEDED");
});

test("when an urgent waiter is aborted, those behind it that fit are served", async () => {
  const memory = cap(100);
  const controller = new AbortController();
  await memory.reserve(50);
  const urgent = rejectionOf(memory.reserve(60, { priority: 1, signal: controller.signal }));
  const small = memory.reserve(10);
  controller.abort("gone");
  expect([await urgent, (await small).stats().remainingBytes]).toEqual(["gone", 10]);
});

test.each([Number.NaN, Infinity, "1", null])("the priority %s is refused", async (priority) => {
  await expect(cap(1).reserve(1, { priority })).rejects.toThrow(/reserve: priority must be a finite number/);
});

test("holders() lists the open reservations, largest and then oldest first, with their ages", async () => {
  const memory = cap(100);
  const beforeMs = performance.now();
  const oldest = await memory.reserve(10, { name: "oldest" });
  await new Promise((resolve) => setTimeout(resolve, 20));
  (await memory.reserve(50, { name: "ended" })).dispose();
  (await memory.reserve(30)).alloc(Uint8Array, 5);
  await memory.reserve(10, { name: "newest" });
  memory.reserve(100, { name: "waiting" });
  const holders = memory.holders();
  expect(holders.map(({ name, bytes }) => `${name} ${bytes}`)).toEqual([
    "undefined 30",
    "oldest 10",
    "newest 10",
  ]);
  expect(holders[1].ageMs - holders[2].ageMs).toBeGreaterThan(15);
  expect(holders[1].ageMs).toBeLessThanOrEqual(performance.now() - beforeMs);
  oldest.dispose();
  expect(memory.holders()).toHaveLength(2);
});

// If each refusal visited every reservation, this would take over a minute.
test("refusals do not slow down with 200,000 open reservations", async () => {
  const memory = cap(200_002, { maxQueued: 0 });
  await Promise.all(
    range(200_000).map((index) => memory.reserve(index === 777 ? 3 : 1, { name: `r${index}` })),
  );
  const messages = new Set();
  for (const _ of range(3000)) {
    messages.add(thrownBy(() => memory.alloc(Uint8Array, 1)).message);
    messages.add((await rejectionOf(memory.reserve(1))).message);
  }
  const named = expect.stringContaining('200,000 reservations: "r777" (3 B), "r0" (1 B), "r1" (1 B)');
  expect([...messages]).toEqual([named, named]);
});
