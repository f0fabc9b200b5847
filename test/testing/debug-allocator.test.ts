import { cappedAllocator, heapAllocator as heap, trackingAllocator } from "allokit";
import { debugAllocator, failingAllocator, testingAllocator } from "allokit/testing";
import { expect, test } from "vitest";
import { here, range, thrownBy } from "../helpers.ts";

const poke = (block, index) =>
  new Uint8Array(block.buffer).fill(1, block.byteOffset + index, block.byteOffset + index + 1);

test.each(["check", "dispose"])("%s reports a write after free, with both lines", (method) => {
  const memory = debugAllocator(heap());
  const [block, allocated] = [memory.alloc(Uint8Array, 100), here()];
  const freed = memory.free(block) ?? here();
  block[70] = 1;
  const error = thrownBy(() => memory[method]());
  expect(error.code).toBe("ERR_MEMORY_CORRUPTED");
  expect(error.message.replace(/:\d+$/gm, "").split("\n")).toEqual([
    "A block (100 B) was written to after it was freed, at byte 70",
    `  allocated at test/testing/${allocated}`,
    `  freed at test/testing/${freed}`,
  ]);
  memory[method]();
});

test.each([
  [8, "1 byte past its end"],
  [-2, "2 bytes before its start"],
])("a write at index %d of 8 is found by free, realloc and check", (index, text) => {
  const memory = debugAllocator(heap());
  const block = memory.alloc(Uint8Array, 8);
  for (const step of [() => memory.check(), () => memory.realloc(block, 9), () => memory.free(block)]) {
    poke(block, index);
    expect(step).toThrow(text);
  }
});

test("the testing allocator reports corruption from assertNoLeaks, and both faults from dispose", () => {
  const memory = testingAllocator();
  const old = memory.alloc(Uint8Array, 8);
  memory.realloc(old, 4);
  old[0] = 1;
  expect(thrownBy(() => memory.assertNoLeaks()).code).toBe("ERR_MEMORY_CORRUPTED");
  old[0] = 1;
  expect(thrownBy(() => memory.dispose()).errors.map(({ code }) => code)).toEqual([
    "ERR_MEMORY_CORRUPTED",
    "ERR_LEAK",
  ]);
});

test("unzeroed and freed memory is poisoned", () => {
  const memory = debugAllocator(heap());
  const block = memory.alloc(Uint8Array, 2, { zero: false });
  expect([...block]).toEqual([0xaa, 0xaa]);
  memory.free(block);
  expect([...block]).toEqual([0xdd, 0xdd]);
});

test("the quarantine is bounded, and a block is checked as it leaves", () => {
  const parent = trackingAllocator(heap());
  const memory = debugAllocator(parent, { quarantineBytes: 1000 });
  const cycle = () => range(100).map(() => memory.free(memory.alloc(Uint8Array, 100)));
  const block = memory.alloc(Uint8Array, 100);
  memory.free(block);
  block[0] = 1;
  expect(cycle).toThrow(/after it was freed/);
  cycle();
  expect(parent.stats().liveBytes).toBeLessThanOrEqual(1000);
  memory.dispose();
  expect(parent.stats().liveBytes).toBe(0);
});

test("the quarantine never causes a refusal", () => {
  const memory = debugAllocator(cappedAllocator(heap(), { maxBytes: 200 }));
  memory.free(memory.alloc(Uint8Array, 100));
  expect(memory.alloc(Uint8Array, 100)).toHaveLength(100);
});

test("a failing allocator counts alloc and growing realloc, and fails from failAt on", () => {
  const memory = failingAllocator(heap(), { failAt: 2 });
  memory.alloc(Uint8Array, 0);
  const block = memory.realloc(memory.realloc(memory.alloc(Uint8Array, 4), 2), 8);
  for (const step of [() => memory.alloc(Uint8Array, 1), () => memory.realloc(block, 9)]) {
    expect(thrownBy(step).code).toBe("ERR_OUT_OF_MEMORY");
  }
  expect(memory.realloc(block, 1)).toHaveLength(1);
});
