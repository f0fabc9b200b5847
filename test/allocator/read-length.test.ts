import { Readable } from "node:stream";
import { cappedAllocator, readAll } from "allokit";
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
