// `app` and `library` are two copies of the package. Node's test runner fails on an unhandled rejection.
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { test } from "node:test";
import * as app from "allokit";
import * as testing from "allokit/testing";
import * as library from "./library/index.mjs";

const double = library.defineTask(import.meta.url, "double", (n) => n * 2);
const tooMuch = library.defineTask(import.meta.url, "tooMuch", () => refuse(library));
const refuse = (copy) => copy.cappedAllocator(app.heapAllocator(), { maxBytes: 1 }).alloc(Uint8Array, 2);

test("these are two copies, while import and require give one", () => {
  assert.notEqual(library.heapAllocator, app.heapAllocator);
  assert.equal(createRequire(import.meta.url)("allokit").heapAllocator, app.heapAllocator);
});

test("an error is an instance of the other's class, and of no sibling", async () => {
  const isRefusal = (error) =>
    error instanceof app.OutOfMemoryError &&
    error instanceof app.AllokitError &&
    !(error instanceof app.LeakError);
  assert.throws(() => refuse(library), isRefusal);
  await assert.rejects(app.inlinePool().run(tooMuch), isRefusal);
});

test("select takes the other's queue", async () => {
  const queues = [app.queueChannel(), library.queueChannel()];
  const selected = app.select(queues);
  await queues[1]("message");
  assert.deepEqual(await selected, { index: 1, value: "message" });
  const [, received] = await Promise.all([
    app.select([library.sending(queues[1], "sent")]),
    queues[1].receive(),
  ]);
  assert.equal(received, "sent");
});

for (const [name, wrap] of Object.entries({
  arena: library.arenaAllocator,
  slab: library.slabAllocator,
  debug: library.debugAllocator,
})) {
  test(`a sweep passes over the other's ${name}`, async () => {
    await testing.checkAllAllocationFailures((parent) => {
      const allocator = wrap(parent);
      try {
        allocator.free(allocator.alloc(Uint8Array, 8));
        allocator.free(allocator.alloc(Uint8Array, 100_000));
      } finally {
        allocator.dispose();
      }
    });
  });
}

test("allocators stack across copies, and pass the contract", async () => {
  const create = () =>
    library.trackingAllocator(app.slabAllocator(library.cappedAllocator(app.heapAllocator(), {})));
  for (const { run } of testing.allocatorContract(create)) await run();
});

test("a charge reaches the other's cap, and a reservation holds its blocks", async () => {
  const memory = app.cappedAllocator(library.heapAllocator(), { maxBytes: 100 });
  const held = library.charge(library.trackingAllocator(memory), 80);
  assert.throws(() => memory.alloc(Uint8Array, 21), app.OutOfMemoryError);
  held.dispose();
  const room = library.trackingAllocator(await memory.reserve(50));
  room.alloc(Uint8Array, 50);
  assert.throws(() => room.alloc(Uint8Array, 1), library.OutOfMemoryError);
});

test("a leak names the user's function through both", () => {
  const allocator = testing.testingAllocator();
  (function forgetsToFree() {
    new library.ArrayList(library.arenaAllocator(allocator), Uint8Array).append(1);
  })();
  assert.throws(() => allocator.dispose(), /allocated at forgetsToFree/);
});

for (const [wrapper, wrapPool, wrapChannel] of [
  ["tracking", library.trackingPool, library.trackingChannel],
  ["capped", library.cappedPool, library.cappedChannel],
  ["arena", library.arenaPool, library.arenaChannel],
]) {
  test(`an arena cancels forgotten calls quietly under the other's ${wrapper} wrappers`, async () => {
    const pool = app.arenaPool(app.inlinePool());
    const channel = app.arenaChannel(app.queueChannel({ capacity: 0 }));
    void wrapPool(pool, {}).run(double, 1);
    void wrapChannel(channel, {})("message");
    await Promise.all([pool.dispose(), channel.dispose()]);
    await new Promise((resolve) => setImmediate(resolve));
  });
}

test("a port joins one's channel to the other's receiver", async () => {
  const { port1, port2 } = new MessageChannel();
  const [send, receiver] = [app.portChannel(port1), library.portReceiver(port2)];
  const [, { value }] = await Promise.all([send("message"), app.select([receiver])]);
  assert.equal(value, "message");
  await Promise.all([send.dispose(), receiver.dispose()]);
});
