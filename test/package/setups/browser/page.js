// Each export tries a part of the library in a page, and returns what it saw.
import * as allokit from "allokit";
import { ByteWriter, HashMap, MultiArrayList, PriorityQueue } from "allokit/collections";
import { container } from "allokit/container";
import * as testing from "allokit/testing";

const { arenaAllocator, cappedAllocator, heapAllocator, trackingAllocator } = allokit;
const double = allokit.defineTask(import.meta.url, "double", (n) => n * 2);
const failureOf = (step) =>
  Promise.try(step).then(
    () => "no failure",
    (error) => `${error.name}: ${error.message}`,
  );

export function allocators() {
  const heap = heapAllocator();
  const all = [
    heap,
    arenaAllocator(heap),
    allokit.slabAllocator(heap),
    allokit.fixedBufferAllocator(new Uint8Array(4096)),
    allokit.fallbackAllocator(allokit.fixedBufferAllocator(new Uint8Array(8)), heap),
    trackingAllocator(cappedAllocator(heap, { maxBytes: "1 MiB" })),
    allokit.freeListAllocator(new Uint8Array(4096)),
    testing.testingAllocator(),
  ];
  return all.map((allocator) => {
    const text = allokit.encodeUtf8(allocator, "é漢");
    const list = new allokit.ArrayList(allocator, Int32Array);
    for (let n = 0; n < 100; n++) list.append(n);
    const seen = `${new TextDecoder().decode(text)} ${list.length}`;
    list[Symbol.dispose]();
    allocator.free(text);
    allocator.dispose?.();
    return seen;
  });
}

export const shared = () =>
  Promise.try(() => allokit.sharedAllocator().alloc(Uint8Array, 4).buffer.constructor.name).catch(String);

export async function pages(shared = globalThis.crossOriginIsolated) {
  const allocator = allokit.pageAllocator({ shared });
  const grown = allocator.realloc(allocator.alloc(Uint8Array, 300_000).fill(7), 3_000_000);
  const seen = [
    grown.buffer.constructor.name,
    grown.buffer.byteLength % 65_536,
    grown[299_999],
    grown[300_000],
  ];
  allocator.free(grown);
  const large = allokit.defineTask(import.meta.url, "large", (_, task) =>
    task.allocator.alloc(Uint8Array, 300_000),
  );
  const { buffer } = await allokit.inlinePool().run(large);
  return [...seen, allocator.alloc(Uint8Array, 300_000)[0], buffer.byteLength];
}

export async function budgets() {
  const memory = cappedAllocator(heapAllocator(), { maxBytes: 100 });
  const held = allokit.charge(memory, 80);
  const waiting = memory.reserve(50);
  const before = memory.reservations();
  held.dispose();
  await waiting;
  return [before, memory.reservations()];
}

export function webAssembly() {
  const memory = new WebAssembly.Memory({ initial: 1 });
  const allocator = allokit.wasmAllocator({ memory, malloc: () => 16, free: () => {} });
  const block = allocator.alloc(Uint8Array, 2).fill(7);
  memory.grow(1);
  return [allocator.addressOf(block), ...allocator.view(block)];
}

export async function mistakes() {
  const allocator = testing.testingAllocator();
  const block = allocator.alloc(Uint8Array, 64);
  allocator.free(block);
  block[40] = 1;
  function forgetsToFree() {
    const leaky = testing.testingAllocator();
    leaky.alloc(Uint8Array, 7);
    leaky.dispose();
  }
  const untidy = (memory) =>
    [memory.alloc(Uint8Array, 1), memory.alloc(Uint8Array, 2)].map((b) => memory.free(b));
  return {
    refusal: await failureOf(() => cappedAllocator(heapAllocator(), { maxBytes: 1 }).alloc(Uint8Array, 2)),
    doubleFree: await failureOf(() => allocator.free(block)),
    strayWrite: await failureOf(() => allocator.dispose()),
    leak: await failureOf(forgetsToFree),
    sweep: await failureOf(() => testing.checkAllAllocationFailures(untidy)),
  };
}

export async function pools() {
  const tracked = allokit.trackingPool(allokit.inlinePool(), { stacks: true });
  const pool = allokit.arenaPool(allokit.cappedPool(tracked, { concurrency: 1 }));
  const scratch = allokit.defineTask(import.meta.url, "scratch", (length, { allocator }) =>
    allocator.alloc(Uint8Array, length),
  );
  const results = await allokit.parallelMap(pool, double, [1, 2], { signal: new AbortController().signal });
  const { length } = await pool.run(scratch, 3);
  const refusal = await failureOf(() => pool.run(scratch, 3, { maxBytes: 2 }));
  const cancelled = failureOf(() => pool.run(double, 1));
  await pool.dispose();
  await tracked.dispose();
  return { results, length, refusal, cancelled: await cancelled };
}

export async function channels() {
  const [idle, queue] = [allokit.queueChannel(), allokit.queueChannel({ capacity: 1 })];
  const tracked = allokit.trackingChannel(queue);
  const send = allokit.arenaChannel(allokit.cappedChannel(tracked, { maxMessages: 1, maxBytes: 100 }));
  const selected = allokit.select([idle, queue]);
  await send("é");
  const refusal = await failureOf(() => send("another"));
  await send.dispose();
  await allokit.httpChannel(`${location.origin}/messages`)("posted");
  return { selected: await selected, refusal };
}

export function collections() {
  const heap = heapAllocator();
  const map = new HashMap(heap, String, Uint32Array);
  map.set("é漢", 7);
  const rows = new MultiArrayList(heap, { x: Float32Array });
  rows.append({ x: 0.5 });
  const queue = new PriorityQueue(heap, Int32Array);
  for (const number of [3, 1, 2]) queue.push(number);
  const writer = new ByteWriter(heap);
  writer.writeUtf8("é");
  return [[...map], [...rows], queue.pop(), [...writer.items]];
}

export async function wiring() {
  const app = container()
    .singleton("memory", () => testing.testingAllocator())
    .scoped("allocator", ({ memory }) => arenaAllocator(memory))
    .build();
  await app.validate();
  const scope = app.scope();
  const { length } = scope.get("allocator").alloc(Uint8Array, 5);
  await scope.dispose();
  await app.dispose();
  return length;
}

export async function needingNode() {
  const steps = {
    workerPool: () => allokit.workerPool(),
    processPool: () => allokit.processPool(),
    readAll: () => allokit.readAll(heapAllocator(), new Response("hello").body),
    readFile: () => allokit.readFile(heapAllocator(), "file"),
    portChannel: () => allokit.portChannel(new MessageChannel().port1),
    portReceiver: () => allokit.portReceiver(new MessageChannel().port1),
    checkRetention: () => testing.checkRetention(() => {}),
    poolContract: () => testing.poolContract(allokit.inlinePool),
  };
  return Promise.all(Object.entries(steps).map(async ([name, step]) => [name, await failureOf(step)]));
}
