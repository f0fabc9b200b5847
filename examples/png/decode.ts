import { type Allocator, defer } from "allokit";
import { type Contents, contentsOf } from "./chunks.ts";
import { inflate } from "./inflate.ts";
import { toRgba, unfilter } from "./pixels.ts";

/** A decoded image. */
export interface Image {
  width: number;
  height: number;
  /** Red, green, blue and alpha for each pixel, row by row. The caller frees it. */
  pixels: Uint8Array;
}

function inflateParts(allocator: Allocator, parts: readonly Uint8Array[], output: Uint8Array): void {
  const length = parts.reduce((sum, part) => sum + part.length, 0);
  const stream = allocator.alloc(Uint8Array, length, { zero: false });
  using _stream = defer(() => allocator.free(stream));
  let at = 0;
  for (const part of parts) {
    stream.set(part, at);
    at += part.length;
  }
  inflate(allocator, stream, output);
}

function decodeInto(allocator: Allocator, contents: Contents, pixels: Uint8Array): void {
  const { width, height, depth, channels, data } = contents;
  // Each row starts with its filter, and a row of zeros lies above the first.
  const stride = 1 + Math.ceil((width * channels * depth) / 8);
  const rows = allocator.alloc(Uint8Array, (height + 1) * stride, { zero: false });
  using _rows = defer(() => allocator.free(rows));
  inflateParts(allocator, data, rows.subarray(stride));
  let above = rows.subarray(1, stride).fill(0);
  for (let y = 0; y < height; y++) {
    const start = (y + 1) * stride;
    const row = rows.subarray(start + 1, start + stride);
    unfilter(rows[start] as number, row, above, Math.ceil((channels * depth) / 8));
    toRgba(contents, row, pixels.subarray(y * width * 4, (y + 1) * width * 4));
    above = row;
  }
}

/**
 * Decodes a PNG of any colour type and depth that is not interlaced, with no gamma correction. All its
 * buffers come from `allocator`, the pixels first, so a cap refuses a forged size before any work is done.
 *
 * @throws {OutOfMemoryError} When the allocator refuses. Nothing is left allocated after any error.
 */
export function decodePng(allocator: Allocator, file: Uint8Array): Image {
  const contents = contentsOf(file);
  const { width, height } = contents;
  if (!Number.isSafeInteger(width * height * 16))
    throw new RangeError(`${width} × ${height} pixels are too many`);
  const pixels = allocator.alloc(Uint8Array, width * height * 4, { zero: false });
  try {
    decodeInto(allocator, contents, pixels);
    return { width, height, pixels };
  } catch (error) {
    allocator.free(pixels);
    throw error;
  }
}
