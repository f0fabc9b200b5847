import { readFileSync } from "node:fs";
import { constants, deflateSync } from "node:zlib";
import { arenaAllocator, cappedAllocator, heapAllocator, slabAllocator, trackingAllocator } from "allokit";
import { checkAllAllocationFailures, testingAllocator } from "allokit/testing";
import fc from "fast-check";
import { PNG } from "pngjs";
import { expect, test } from "vitest";
import { decodePng } from "../../examples/png/decode.ts";
import { range, thrownBy } from "../helpers.ts";
import { chunk, pngOf, streamOf } from "./png-files.ts";

const SMALL = { width: 20, height: 20 };
const ONE = { width: 1, height: 1, colourType: 0 };

function expectAsPngjs(file, allocator = testingAllocator()) {
  const { width, height, pixels } = decodePng(allocator, file);
  const expected = PNG.sync.read(file);
  expect([width, height, expected.data.equals(pixels)]).toEqual([expected.width, expected.height, true]);
  allocator.free(pixels);
  allocator.dispose?.();
}

test.each([
  ["the heap", (heap) => heap],
  ["an arena", arenaAllocator],
  ["a slab", slabAllocator],
])("a browser's screenshot decodes on %s as pngjs decodes it", (_, wrap) => {
  expectAsPngjs(readFileSync(new URL("../../docs/heap-profile.png", import.meta.url)), wrap(heapAllocator()));
});

test("every colour type, depth, filter and kind of compression decodes as in pngjs", () => {
  const depths = { 0: [1, 2, 4, 8, 16], 2: [8, 16], 3: [1, 2, 4, 8], 4: [8, 16], 6: [8, 16] };
  const kinds = Object.entries(depths).flatMap(([type, all]) =>
    all.map((depth) => ({ colourType: +type, depth })),
  );
  const side = fc.integer({ min: 1, max: 120 });
  const zlib = fc.constantFrom(
    {},
    { level: 0 },
    { memLevel: 1 },
    { strategy: constants.Z_FIXED },
    { strategy: constants.Z_HUFFMAN_ONLY },
  );
  const palette = [chunk("PLTE", Buffer.from(range(768).map((n) => n * 7))), chunk("tRNS", Buffer.of(9, 0))];
  const agrees = (kind, width, height, seed, options) => {
    const image = { ...kind, width, height, extra: kind.colourType === 3 ? palette : [chunk("tEXt")] };
    expectAsPngjs(pngOf(image, streamOf(image, seed, options)));
  };
  fc.assert(fc.property(fc.constantFrom(...kinds), side, side, fc.nat(), zlib, agrees), {
    seed: 1,
    numRuns: 200,
  });
});

test("the transparent colour keeps its value, and only an exact match is transparent", () => {
  const image = { width: 2, height: 1, colourType: 2, extra: [chunk("tRNS", Buffer.of(0, 1, 0, 2, 0, 3))] };
  const { pixels } = decodePng(heapAllocator(), pngOf(image, deflateSync(Buffer.of(0, 1, 2, 3, 1, 2, 4))));
  expect([...pixels]).toEqual([1, 2, 3, 0, 1, 2, 4, 255]);
});

test("it leaks nothing, whichever allocation fails", async () => {
  const file = pngOf(SMALL, streamOf(SMALL, 1, { memLevel: 1 }));
  await checkAllAllocationFailures((allocator) => allocator.free(decodePng(allocator, file).pixels));
});

test("a cap refuses a forged size before any memory is taken", () => {
  const heap = trackingAllocator(heapAllocator());
  const forged = pngOf({ width: 6000, height: 6000 }, streamOf(SMALL, 1));
  const error = thrownBy(() => decodePng(cappedAllocator(heap, { maxBytes: "16 MiB" }), forged));
  expect([error.code, error.requested, heap.stats().peakBytes]).toEqual(["ERR_OUT_OF_MEMORY", 144e6, 0]);
});

const grey = deflateSync(Buffer.of(0, 7));

test.each([
  ["not a PNG", Buffer.from("GIF89a")],
  ["the file ends early", pngOf(ONE, grey).subarray(0, -5)],
  ["byte 8 fails its checksum", pngOf(ONE, grey).fill(9, 17, 18)],
  ["describes no image", pngOf({ ...ONE, depth: 3 }, grey)],
  ["pixels are too many", pngOf({ width: 2 ** 31, height: 2 ** 31 }, grey)],
  ["interlaced", pngOf({ ...ONE, interlace: 1 }, grey)],
  ['unknown chunk, "CgBI"', pngOf({ ...ONE, extra: [chunk("CgBI")] }, grey)],
  ["has no palette", pngOf({ ...ONE, colourType: 3 }, grey)],
  ["colour 7 is not in", pngOf({ ...ONE, colourType: 3, extra: [chunk("PLTE", Buffer.alloc(21))] }, grey)],
  ["not a zlib stream", pngOf(ONE, Buffer.alloc(9))],
  ["more pixel data", pngOf(ONE, deflateSync(Buffer.alloc(1e6)))],
  ["less pixel data", pngOf(SMALL, grey)],
  ["unknown filter 5", pngOf(ONE, deflateSync(Buffer.of(5, 7)))],
])("a bad file is refused, and leaks nothing: %s", (why, file) => {
  using allocator = testingAllocator();
  expect(() => decodePng(allocator, file)).toThrow(why);
});

test("compressed data with any one byte changed decodes or is called damaged, and leaks nothing", () => {
  const stream = streamOf(SMALL, 2);
  using allocator = trackingAllocator(heapAllocator());
  const reasons = new Set();
  for (const at of stream.keys()) {
    try {
      const file = pngOf(SMALL, Buffer.from(stream).fill(~stream[at], at, at + 1));
      allocator.free(decodePng(allocator, file).pixels);
    } catch (error) {
      reasons.add(error.message);
    }
  }
  expect(reasons.size).toBeGreaterThan(4);
  expect([...reasons].filter((reason) => !reason.startsWith("The PNG is damaged: "))).toEqual([]);
});
