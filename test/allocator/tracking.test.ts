import { ArrayList, heapAllocator as heap, trackingAllocator } from "allokit";
import { expect, test } from "vitest";
import { here, range, thrownBy } from "../helpers.ts";

test("stats count allocs, growth and frees, and nothing for length 0", () => {
  const memory = trackingAllocator(heap());
  memory.free(memory.alloc(Uint8Array, 0));
  const block = memory.realloc(memory.realloc(memory.alloc(Int32Array, 10), 25), 5);
  expect(memory.stats()).toEqual({
    liveBytes: 20,
    peakBytes: 100,
    totalBytes: 100,
    liveBlocks: 1,
    allocations: 2,
    frees: 1,
  });
  memory.free(block);
  expect(memory.stats()).toMatchObject({ liveBytes: 0, liveBlocks: 0, allocations: 2, frees: 2 });
});

test("a report groups by call site, largest first, from the user's own frame", () => {
  const memory = trackingAllocator(heap(), { stacks: true, name: "frames" });
  const parseHeader = () => new ArrayList(memory, Uint8Array).append(1) ?? here();
  const decodeFrame = () => memory.alloc(Uint8Array, 2048) && here();
  const [header, frame] = [parseHeader(), decodeFrame(), decodeFrame()];
  const error = thrownBy(() => memory.assertNoLeaks());
  expect(error.message.replace(/:\d+\)/g, ")").split("\n")).toEqual([
    '3 blocks (4.1 KiB) of "frames" were never freed',
    `  2 blocks, 4 KiB, allocated at decodeFrame (test/allocator/${frame})`,
    `  1 block, 64 B, allocated at parseHeader (test/allocator/${header})`,
  ]);
  expect(error.stack.split("\n")[3]).toContain(frame);
  expect(error.leaks).toEqual(memory.leaks());
  expect(error.leaks[0]).toEqual({
    kind: "block",
    bytes: 64,
    stack: expect.stringMatching(/^ +at parseHeader/),
  });
});

test("without stacks, the report on a million leaks is short and says how to turn them on", () => {
  const memory = trackingAllocator(heap());
  for (let count = 0; count < 1e6; count++) memory.alloc(Uint8Array, 1);
  const error = thrownBy(() => memory.dispose());
  expect(error.message).toBe(
    "1,000,000 blocks (976.6 KiB) were never freed\n  To see where, give the tracker { stacks: true }",
  );
  expect(error.leaks.length).toBe(1e6);
  expect(Object.keys(error)).not.toContain("leaks");
});

test("a report shows ten call sites at most", () => {
  const memory = trackingAllocator(heap(), { stacks: true });
  for (const index of range(30)) ({ [`site${index}`]: () => memory.alloc(Uint8Array, 1) })[`site${index}`]();
  const lines = thrownBy(() => memory.assertNoLeaks()).message.split("\n");
  expect([lines.length, lines.at(-1)]).toEqual([12, "  and 20 more call sites; error.leaks has them all"]);
});

test("sampling keeps one stack in n, and still counts every block", () => {
  const memory = trackingAllocator(heap(), { stacks: { every: 10 } });
  for (const _ of range(100)) memory.alloc(Uint8Array, 1);
  expect(memory.leaks().filter(({ stack }) => stack)).toHaveLength(10);
  expect(() => memory.assertNoLeaks()).toThrow("90 blocks, 90 B, not sampled");
});

test("stacks are captured even when the application has turned them off", () => {
  const memory = trackingAllocator(heap(), { stacks: true });
  const limit = Error.stackTraceLimit;
  Error.stackTraceLimit = 0;
  memory.alloc(Uint8Array, 1);
  const after = Error.stackTraceLimit;
  Error.stackTraceLimit = limit;
  expect([after, memory.leaks()[0].stack]).toEqual([0, expect.stringContaining("tracking.test.ts")]);
});

test("disposal asserts once, refuses new work, still takes frees and leaves the parent alone", () => {
  const parent = trackingAllocator(heap());
  const memory = trackingAllocator(parent);
  const block = memory.alloc(Uint8Array, 1);
  expect(thrownBy(() => memory[Symbol.dispose]()).code).toBe("ERR_LEAK");
  memory.dispose();
  expect(thrownBy(() => memory.alloc(Uint8Array, 1)).code).toBe("ERR_DISPOSED");
  expect(thrownBy(() => memory.realloc(block, 2)).code).toBe("ERR_DISPOSED");
  memory.free(block);
  parent.alloc(Uint8Array, 3);
  expect(parent.stats().liveBytes).toBe(3);
});
