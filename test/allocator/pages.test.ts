import {
  ArrayList,
  allocShared,
  arenaAllocator,
  cappedAllocator,
  heapAllocator,
  pageAllocator,
  slabAllocator,
  trackingAllocator,
} from "allokit";
import { ByteWriter, HashMap, MultiArrayList, PriorityQueue } from "allokit/collections";
import { checkAllAllocationFailures, checkOnlyInjected, testingAllocator } from "allokit/testing";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { fill } from "../collections/allocators.ts";
import { bufferBytes, echo } from "../fixtures/tasks.js";
import { range, rejectionOf, script, thrownBy } from "../helpers.ts";
import { faultOf } from "../sanitizer/run.ts";
import { ALL_POOLS } from "../workers/pools.ts";

const LARGE = 256 * 1024;
const MiB = 2 ** 20;
const isAll = (block, value) => Buffer.compare(block, Buffer.alloc(block.length, value)) === 0;

describe.each([false, true])("with shared: %s", (shared) => {
  const create = () => pageAllocator({ shared });

  test("all its blocks are of that kind of memory, and a small one has a buffer of its own", () => {
    const [small, large] = [LARGE - 1, LARGE + 1].map((length) => create().alloc(Buffer, length));
    expect([small, large].map(({ buffer }) => buffer instanceof SharedArrayBuffer)).toEqual([shared, shared]);
    expect([small.buffer.byteLength, large.buffer.byteLength]).toEqual([LARGE - 1, LARGE + 65_536]);
  });

  test("a large block grows where it is", () => {
    const pages = create();
    const block = pages.alloc(Uint8Array, LARGE).fill(7);
    const grown = pages.realloc(block, 8 * MiB);
    grown[0] = 9;
    // A copy would have left the old view as it was.
    expect([block[0], grown[LARGE - 1], grown[LARGE]]).toEqual([shared ? 9 : undefined, 7, 0]);
  });

  test("the next large block gets a freed one's pages, zeroed, but a tiny share of huge ones does not", () => {
    const pages = create();
    const [block, huge] = [4 * MiB, 64 * MiB].map((length) =>
      pages.alloc(Uint8Array, length).fill(7, 0, 4 * MiB),
    );
    for (const each of [block, huge]) pages.free(each);
    const [next, other] = [MiB, MiB].map((length) => pages.alloc(Uint8Array, length));
    expect([next.buffer === block.buffer, other.buffer === huge.buffer, isAll(next, 0)]).toEqual([
      true,
      false,
      true,
    ]);
  });

  test("a block that shrinks to a small part of its pages leaves them", () => {
    const pages = create();
    const block = pages.alloc(Uint8Array, 64 * MiB).fill(7, 0, MiB);
    const shrunk = pages.realloc(block, MiB);
    expect([shrunk.buffer.byteLength, isAll(shrunk, 7)]).toEqual([MiB, true]);
  });

  test("a double free is refused, so that no two blocks get the same pages", () => {
    const pages = create();
    const block = pages.alloc(Uint8Array, MiB);
    const grown = pages.realloc(block, 2 * MiB);
    pages.free(grown);
    for (const stale of [block, grown])
      expect(thrownBy(() => pages.free(stale)).code).toBe("ERR_INVALID_FREE");
  });

  test.each(
    Object.entries({
      itself: (pages) => pages,
      "an arena": arenaAllocator,
      "a slab": slabAllocator,
      "a tracker over a cap": (pages) => trackingAllocator(cappedAllocator(pages, {})),
      "a testing allocator": testingAllocator,
    }),
  )("through %s, blocks keep their contents and new bytes are zero, at any sizes", (_, wrap) => {
    const size = fc.constantFrom(0, 100, LARGE - 1, LARGE, LARGE + 1, 400_000, MiB, 1_500_001);
    const steps = fc.array(fc.tuple(fc.constantFrom("alloc", "realloc", "realloc", "free"), size, fc.nat(2)));
    const holds = (steps) => {
      const [allocator, live] = [wrap(create()), []];
      for (const [number, [method, length, pick]] of [["alloc", LARGE], ...steps].entries()) {
        const index = Math.max(0, live.length - 1 - pick);
        const [old = { block: new Uint8Array(0) }] = method === "alloc" ? [] : live.splice(index, 1);
        const kept = Math.min(old.block.length, length);
        if (method === "free") {
          allocator.free(old.block);
          continue;
        }
        const block =
          old.block.length > 0 ? allocator.realloc(old.block, length) : allocator.alloc(Uint8Array, length);
        expect([isAll(block.subarray(0, kept), old.mark), isAll(block.subarray(kept), 0)]).toEqual([
          true,
          true,
        ]);
        live.push({ block: block.fill(number + 1), mark: number + 1 });
      }
      expect(live.every(({ block, mark }) => isAll(block, mark))).toBe(true);
      for (const { block } of live) allocator.free(block);
    };
    fc.assert(fc.property(steps, holds), { seed: 34, numRuns: 25 });
  });

  test("collections can add their own contents while they grow", () => {
    const pages = create();
    using list = new ArrayList(pages, Uint32Array);
    using writer = new ByteWriter(pages);
    list.append(5);
    writer.writeUint8(5);
    for (let round = 0; round < 20; round++) {
      list.appendSlice(list.items);
      writer.writeBytes(writer.items, 0, writer.length);
    }
    expect([list.length, list.items.every((value) => value === 5)]).toEqual([MiB, true]);
    expect([writer.length, isAll(writer.items, 5)]).toEqual([MiB, true]);
  });

  test("large maps, tables and queues keep their entries, and fill a cap as on the heap", () => {
    const fills = (parent) =>
      [
        [
          (cap) => new HashMap(cap, String, Uint32Array),
          (map, n) => map.set(`key ${n}`, n),
          (map, n) => map.get(`key ${n}`),
        ],
        [
          (cap) => new MultiArrayList(cap, { a: Uint8Array, n: Uint32Array }),
          (rows, n) => rows.append({ a: 1, n }),
          (rows, n) => rows.get(n).n,
        ],
        [(cap) => new PriorityQueue(cap, Uint32Array), (queue, n) => queue.push(n), (queue) => queue.pop()],
      ].map(([make, add, read]) => {
        using collection = make(cappedAllocator(parent, { maxBytes: "1.5 MiB" }));
        const count = fill(collection, add);
        expect(range(count).findIndex((n) => read(collection, n) !== n)).toBe(-1);
        return count;
      });
    expect(fills(create())).toEqual(fills(heapAllocator()));
  });

  test("it passes a sweep", async () => {
    const grow = (allocator) => {
      using list = new ArrayList(allocator, Uint8Array);
      for (const length of [100, LARGE, 2 * MiB]) list.resize(length);
    };
    await expect(checkAllAllocationFailures(grow, { allocator: create() })).resolves.toBeUndefined();
  });

  test("under the sanitizer, a stale view is a use after free", async () => {
    const source = `const list = new ArrayList(memory, Uint8Array); list.resize(${LARGE});
      const { items } = list; list.resize(${MiB});
      items[0];`;
    const fault = await faultOf(source, { ArrayList, memory: testingAllocator(create()) });
    expect(fault).toMatchObject({ headline: "Read of index 0 of a Uint8Array that was freed", line: 3 });
  });

  test.each(ALL_POOLS)("%s gets only a block's own bytes, and a map's blocks", async (name, poolOf) => {
    const [pages, pool] = [create(), poolOf({ threads: 1 })];
    pages.free(pages.alloc(Uint8Array, 4 * MiB));
    const block = pages.alloc(Uint8Array, LARGE + 1);
    using map = new HashMap(pages, Uint32Array, Uint32Array);
    for (const key of range(50_000)) map.set(key, key + 1);
    if (shared && name === "processPool")
      return await expect(pool.run(echo, block)).rejects.toThrow(/shared/i);
    expect(await pool.run(bufferBytes, { block })).toBe(shared ? 4 * MiB : LARGE + 1);
    expect(HashMap.fromBlocks(await pool.run(echo, map.toBlocks())).get(49_999)).toBe(50_000);
  });

  test("one that the code made for itself is a hidden use, even when it only reuses pages", async () => {
    const pages = create();
    pages.free(pages.alloc(Uint8Array, MiB));
    const use = (allocator) => allocator.free(allocator.realloc(allocator.alloc(Uint8Array, LARGE), MiB));
    expect((await rejectionOf(checkOnlyInjected(() => use(pages)))).message).toContain(
      "a pageAllocator's alloc",
    );
    await checkOnlyInjected(({ allocator }) => use(allocator), { allocator: pages });
  });
});

test("beyond 1,024 large blocks it uses the heap, and leaves the address space to others", () => {
  const pages = pageAllocator();
  const blocks = range(1030).map(() => pages.alloc(Uint8Array, LARGE + 1));
  expect(blocks.filter(({ buffer }) => buffer.byteLength === LARGE + 1)).toHaveLength(6);
});

test("allocShared takes it only with shared: true, and its options are checked", () => {
  expect(allocShared(pageAllocator({ shared: true }), Int32Array, 1)).toHaveLength(1);
  expect(() => allocShared(pageAllocator(), Int32Array, LARGE)).toThrow(/not shared/);
  expect(() => pageAllocator({ shared: 1 })).toThrow(/shared must be true or false/);
  expect(() => pageAllocator({ maxBytes: 1 })).toThrow(/no option "maxBytes"/);
  expect(thrownBy(() => pageAllocator().alloc(Uint8Array, 2 ** 50)).code).toBe("ERR_OUT_OF_MEMORY");
});

test.each([
  ["there is no WebAssembly", "delete globalThis.WebAssembly"],
  ["no pages can be had", "WebAssembly.Memory = class { constructor() { throw new RangeError(); } }"],
  ["pages cannot grow", "WebAssembly.Memory.prototype.grow = () => { throw new RangeError(); }"],
])("it still works where %s", async (_, setUp) => {
  const { stdout } = await script(`import { pageAllocator } from "allokit";
    ${setUp};
    const pages = pageAllocator();
    const block = pages.realloc(pages.alloc(Uint8Array, ${MiB}).fill(7), ${2 * MiB});
    pages.free(block);
    console.log(block[${MiB - 1}], block[${MiB}], pages.alloc(Uint8Array, ${4 * MiB})[0]);`);
  expect(stdout).toBe("7 0 0\n");
});
