import { Readable } from "node:stream";
import { cappedAllocator, fixedBufferAllocator, readAll, readFile } from "allokit";
import { test } from "allokit/vitest";
import { expect, vi } from "vitest";
import { rejectionOf } from "../helpers.ts";

test("with a length, readAll allocates once, and no more than that", async ({ allocator }) => {
  const block = await readAll(allocator, Readable.from(["é", Buffer.from("ab"), "", "c"]), { length: 5 });
  expect(block).toStrictEqual(Buffer.from("éabc"));
  expect(allocator.stats()).toMatchObject({ allocations: 1, peakBytes: 5 });
  allocator.free(block);
  expect(await readAll(allocator, new Blob([]).stream(), { length: 0 })).toHaveLength(0);
});

test.for([
  [0, "is longer than its length of 0 bytes"],
  [3, "is longer than its length of 3 bytes"],
  [5, "ended after 4 of 5 bytes"],
])("four bytes are refused as a length of %d, and nothing is held", async ([length, why], { allocator }) => {
  const stream = Readable.from(["ab", "cd"]);
  expect(await rejectionOf(readAll(allocator, stream, { length }))).toEqual(
    new RangeError(`readAll: the stream ${why}`),
  );
  expect([stream.destroyed, allocator.stats().liveBytes]).toEqual([true, 0]);
});

test("a length that does not fit is refused before a byte is read, and ends the stream", async ({
  allocator,
}) => {
  const memory = cappedAllocator(allocator, { maxBytes: 4 });
  const [read, cancel] = [vi.fn(), vi.fn()];
  const streams = [new Readable({ read }), new ReadableStream({ pull: read, cancel }, { highWaterMark: 0 })];
  for (const stream of streams) {
    expect((await rejectionOf(readAll(memory, stream, { length: 5 }))).code).toBe("ERR_OUT_OF_MEMORY");
  }
  expect([read.mock.calls.length, streams[0].destroyed, cancel.mock.calls.length]).toEqual([0, true, 1]);
});

test.for([-1, 1.5, Number.NaN, "4", null])(
  "a length of %j leaves the stream alone",
  async (length, { allocator }) => {
    const stream = Readable.from(["abcd"]);
    await expect(readAll(allocator, stream, { length })).rejects.toThrow(
      "readAll: length must be a whole number",
    );
    expect(stream.destroyed).toBe(false);
  },
);

test("pieces of any size land in their place in shared memory", async () => {
  const bytes = Uint8Array.from({ length: 5000 }, (_, index) => index * 7);
  const cuts = [0, 1, 1, 4, 67, 4099, 5000];
  const pieces = ReadableStream.from(cuts.slice(1).map((end, index) => bytes.subarray(cuts[index], end)));
  const shared = fixedBufferAllocator(new Uint8Array(new SharedArrayBuffer(5000)));
  expect((await readAll(shared, pieces, { length: 5000 })).equals(bytes)).toBe(true);
});

test("a block that a growing WebAssembly memory empties is an error, not lost data", async () => {
  const memory = new WebAssembly.Memory({ initial: 1 });
  const region = () => fixedBufferAllocator(new Uint8Array(memory.buffer));
  async function* growing(...rest) {
    yield "ab";
    memory.grow(1);
    yield* rest;
  }
  await expect(readAll(region(), growing("c"), { length: 3 })).rejects.toThrow("was emptied");
  await expect(readAll(region(), growing(), { length: 2 })).rejects.toThrow("was emptied");
  const allocator = region();
  const alloc = (...request) => [allocator.alloc(...request), queueMicrotask(() => memory.grow(0))][0];
  const growsMeanwhile = { alloc, realloc() {}, free() {} };
  await expect(readFile(growsMeanwhile, import.meta.filename)).rejects.toThrow("was emptied");
});
