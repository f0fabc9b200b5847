// What the testing allocator finds with no sanitizer: in arenas and slabs over it, and in its reports.
import {
  arenaAllocator,
  cappedAllocator,
  heapAllocator,
  sharedAllocator,
  slabAllocator,
  trackingAllocator,
} from "allokit";
import { HashMap } from "allokit/collections";
import { testingAllocator } from "allokit/testing";
import { describe, expect, test } from "vitest";
import { randomFrom } from "../collections/allocators.ts";
import { here, range, thrownBy } from "../helpers.ts";

const all = (byte, length = 8) => new Uint8Array(length).fill(byte);

describe.each(
  Object.entries({
    "an arena": arenaAllocator,
    "a slab": slabAllocator,
    "an arena on a cap": (parent) => arenaAllocator(cappedAllocator(parent, { maxBytes: 1e7 })),
    "an arena on a slab": (parent) => arenaAllocator(slabAllocator(parent)),
    "a slab on an arena": (parent) => slabAllocator(arenaAllocator(parent)),
  }),
)("%s over a testing allocator", (_, create) => {
  test.for([heapAllocator, sharedAllocator])("fills freed and unzeroed memory (%#)", (parent) => {
    const memory = create(testingAllocator(parent()));
    const first = memory.alloc(Uint8Array, 8).fill(1);
    memory.free(first);
    expect(first).toEqual(all(0xdd));
    const second = memory.alloc(Uint8Array, 8, { zero: false });
    expect([second === first, second]).toEqual([false, all(0xaa)]);
    const grown = memory.realloc(second.fill(2), 12, { zero: false });
    expect([...grown]).toEqual([...all(2), ...all(0xaa, 4)]);
    memory.free(grown);
    expect(memory.alloc(Uint8Array, 12)).toEqual(all(0, 12));
  });

  test.for([(memory) => memory.alloc(Uint8Array, 8), (memory) => memory.dispose()])(
    "reports a write after a free once, with both lines (%#)",
    (next) => {
      const memory = create(testingAllocator());
      const [block, allocatedAt] = [memory.alloc(Uint8Array, 8), here()];
      const [, freedAt] = [memory.free(block), here()];
      block[3] = 1;
      const { code, message } = thrownBy(() => next(memory));
      expect([code, message]).toEqual([
        "ERR_MEMORY_CORRUPTED",
        expect.stringMatching(`after it was freed, at byte 3\n.*${allocatedAt}.*\n.*${freedAt}`),
      ]);
      memory.dispose();
    },
  );

  test("has the counts and the contents that it has over a plain tracker", () => {
    const run = (parent) => {
      const [random, memory, blocks] = [randomFrom(3), create(parent), []];
      const sums = range(1500).map((step) => {
        const [action, length] = [random(3), random(random(20) ? 200 : 9000)];
        const [old] = action > 0 ? blocks.splice(random(2) ? -1 : random(blocks.length), 1) : [];
        if (old && action === 1) return memory.free(old);
        const block = old ? memory.realloc(old, length) : memory.alloc(Uint16Array, length);
        const sum = block.reduce((a, b) => a + b, 0);
        blocks.push(block.fill(step));
        return sum;
      });
      return [sums, memory.stats(), parent.stats()];
    };
    expect(run(testingAllocator())).toEqual(run(trackingAllocator(heapAllocator())));
  });
});

test("an arena's reset fills its blocks, and a later write names the reset", () => {
  const arena = arenaAllocator(testingAllocator());
  const blocks = range(3).map(() => arena.alloc(Uint8Array, 3000).fill(1));
  const [, resetAt] = [arena.reset(), here()];
  expect(blocks).toEqual(range(3).map(() => all(0xdd, 3000)));
  blocks[2][0] = 1;
  expect(() => arena.dispose()).toThrow(new RegExp(`freed when its arena was reset, at .*${resetAt}`));
});

test.for([(parent) => parent, slabAllocator, (parent) => cappedAllocator(parent, { maxBytes: 99 })])(
  "a double free names the line that allocated and the first free (%#)",
  (wrap) => {
    const memory = wrap(testingAllocator());
    const [block, allocatedAt] = [memory.alloc(Uint8Array, 8), here()];
    const [, freedAt] = [memory.free(block), here()];
    expect(() => memory.free(block)).toThrow(
      new RegExp(`allocated at .*${allocatedAt}.*\n {2}freed at .*${freedAt}`),
    );
  },
);

test("a leaked collection is reported once, by its class", () => {
  const memory = testingAllocator();
  const map = new HashMap(memory, String, Uint32Array);
  for (const n of range(100)) map.set(`key ${n}`, n);
  const { liveBytes, liveBlocks } = memory.stats();
  expect([liveBlocks, memory.leaks()]).toMatchObject([2, [{ collection: "HashMap", bytes: liveBytes }]]);
  expect(thrownBy(() => memory.dispose()).message.split("\n")).toEqual([
    expect.stringContaining("never freed"),
    expect.stringMatching(/1 HashMap in 2 blocks, .*misuse\.test\.ts/),
  ]);
});
