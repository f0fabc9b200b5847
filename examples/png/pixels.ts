// From a PNG's decompressed rows to RGBA.
import { damaged } from "./bits.ts";
import type { Contents } from "./chunks.ts";

const Filter = { NONE: 0, SUB: 1, UP: 2, AVERAGE: 3, PAETH: 4 } as const;

function paeth(left: number, up: number, corner: number): number {
  const [toLeft, toUp] = [Math.abs(up - corner), Math.abs(left - corner)];
  const toCorner = Math.abs(left + up - 2 * corner);
  if (toLeft <= toUp && toLeft <= toCorner) return left;
  return toUp <= toCorner ? up : corner;
}

/** Undoes a row's filter in place. `above` is the row before it, and `step` the bytes of one pixel. */
export function unfilter(filter: number, row: Uint8Array, above: Uint8Array, step: number): void {
  if (filter === Filter.NONE) return;
  if (filter > Filter.PAETH) throw damaged(`a row has the unknown filter ${filter}`);
  for (let at = 0; at < row.length; at++) {
    const left = at < step ? 0 : (row[at - step] as number);
    const up = above[at] as number;
    let guess = left;
    if (filter === Filter.UP) guess = up;
    else if (filter === Filter.AVERAGE) guess = (left + up) >> 1;
    else if (filter === Filter.PAETH) guess = paeth(left, up, at < step ? 0 : (above[at - step] as number));
    row[at] = ((row[at] as number) + guess) & 0xff;
  }
}

function sampleAt(row: Uint8Array, index: number, depth: number): number {
  if (depth === 8) return row[index] as number;
  if (depth === 16) return ((row[index * 2] as number) << 8) | (row[index * 2 + 1] as number);
  const bit = index * depth;
  return ((row[bit >>> 3] as number) >> (8 - depth - (bit & 7))) & ((1 << depth) - 1);
}

function lookUp(
  { width, depth, transparency }: Contents,
  palette: Buffer,
  row: Uint8Array,
  rgba: Uint8Array,
): void {
  for (let x = 0; x < width; x++) {
    const index = sampleAt(row, x, depth);
    if (index * 3 + 2 >= palette.length) throw damaged(`colour ${index} is not in its palette`);
    for (let part = 0; part < 3; part++) rgba[x * 4 + part] = palette[index * 3 + part] as number;
    rgba[x * 4 + 3] = transparency?.at(index) ?? 255;
  }
}

function widen({ width, depth, channels, transparency }: Contents, row: Uint8Array, rgba: Uint8Array): void {
  const scale = 255 / ((1 << depth) - 1);
  const colours = channels < 3 ? 1 : 3;
  for (let x = 0; x < width; x++) {
    let isClear = transparency !== undefined;
    for (let part = 0; part < 3; part++) {
      const channel = colours === 1 ? 0 : part;
      const sample = sampleAt(row, x * channels + channel, depth);
      isClear &&= sample === transparency?.readUInt16BE(channel * 2);
      rgba[x * 4 + part] = sample * scale + 0.5;
    }
    if (channels > colours) rgba[x * 4 + 3] = sampleAt(row, x * channels + colours, depth) * scale + 0.5;
    else rgba[x * 4 + 3] = isClear ? 0 : 255;
  }
}

/** Writes an unfiltered row to `rgba`, as four bytes for each pixel. */
export function toRgba(contents: Contents, row: Uint8Array, rgba: Uint8Array): void {
  if (contents.palette !== undefined) lookUp(contents, contents.palette, row, rgba);
  else if (contents.channels === 4 && contents.depth === 8) rgba.set(row);
  else widen(contents, row, rgba);
}
