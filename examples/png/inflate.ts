// zlib (RFC 1950) and deflate (RFC 1951). Node's own would take memory that no allocator sees.
import type { Allocator } from "allokit";
import { BitReader, damaged } from "./bits.ts";
import { type Code, codeOf, readSymbol } from "./huffman.ts";

const END_OF_BLOCK = 256;
const LONGEST_MATCH = 285;
const LITERALS = 288;
const DISTANCES = 30;
const LENGTH_ORDER = [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15];

/** Matches' lengths and distances are coded alike: every `1 << step` symbols take one more extra bit. */
function readRanged(input: BitReader, symbol: number, step: number): number {
  const extraBits = (symbol >> step) - 1;
  if (extraBits <= 0) return symbol;
  return (((1 << step) | (symbol & ((1 << step) - 1))) << extraBits) + input.read(extraBits);
}

function checkRoom(output: Uint8Array, end: number): void {
  if (end > output.length) throw damaged("it has more pixel data than its size allows");
}

/** Decodes one block's symbols to `output` from `start` on, and returns where they end. */
function expand(
  input: BitReader,
  literals: Code,
  distances: Code,
  output: Uint8Array,
  start: number,
): number {
  let at = start;
  for (
    let symbol = readSymbol(input, literals);
    symbol !== END_OF_BLOCK;
    symbol = readSymbol(input, literals)
  ) {
    if (symbol < END_OF_BLOCK) {
      checkRoom(output, at + 1);
      output[at++] = symbol;
      continue;
    }
    const end = at + (symbol === LONGEST_MATCH ? 258 : 3 + readRanged(input, symbol - END_OF_BLOCK - 1, 2));
    const range = readSymbol(input, distances);
    const distance = 1 + readRanged(input, range, 1);
    if (symbol > LONGEST_MATCH || range >= DISTANCES || distance > at)
      throw damaged("a match is out of range");
    checkRoom(output, end);
    for (; at < end; at++) output[at] = output[at - distance] as number;
  }
  return at;
}

/** Fills `lengths` from a block's own description of its codes, which is itself Huffman-coded. */
function readLengths(allocator: Allocator, input: BitReader, lengths: Uint8Array, count: number): void {
  for (const symbol of LENGTH_ORDER.slice(0, 4 + input.read(4))) lengths[symbol] = input.read(3);
  const code = codeOf(allocator, lengths.subarray(0, LENGTH_ORDER.length));
  try {
    for (let at = 0; at < count; ) {
      const symbol = readSymbol(input, code);
      if (symbol < 16) {
        lengths[at++] = symbol;
        continue;
      }
      const end = at + (symbol === 18 ? 11 + input.read(7) : 3 + input.read(symbol - 14));
      const isRepeat = symbol === 16;
      if ((isRepeat && at === 0) || end > count) throw damaged("a run of code lengths is out of range");
      lengths.fill(isRepeat ? (lengths[at - 1] as number) : 0, at, end);
      at = end;
    }
  } finally {
    allocator.free(code);
  }
}

function inflateBlock(allocator: Allocator, input: BitReader, output: Uint8Array, at: number): number {
  const type = input.read(2);
  if (type === 0) return copyStored(input, output, at);
  if (type === 3) throw damaged("a compressed block is of no known type");
  const isFixed = type === 1;
  const split = isFixed ? LITERALS : 257 + input.read(5);
  const count = split + (isFixed ? DISTANCES : 1 + input.read(5));
  const lengths = allocator.alloc(Uint8Array, count);
  let literals: Code | undefined;
  let distances: Code | undefined;
  try {
    if (isFixed) lengths.fill(8).fill(9, 144, 256).fill(7, 256, 280).fill(5, split);
    else readLengths(allocator, input, lengths, count);
    literals = codeOf(allocator, lengths.subarray(0, split));
    distances = codeOf(allocator, lengths.subarray(split));
    return expand(input, literals, distances, output, at);
  } finally {
    for (const block of [distances, literals, lengths]) if (block !== undefined) allocator.free(block);
  }
}

function copyStored(input: BitReader, output: Uint8Array, at: number): number {
  input.readBytes(0);
  const length = input.read(16);
  if ((length ^ input.read(16)) !== 0xffff) throw damaged("a stored block has two lengths");
  checkRoom(output, at + length);
  output.set(input.readBytes(length), at);
  return at + length;
}

/** Decompresses a zlib stream that must fill `output` exactly. Its checksum is left to the chunks' CRCs. */
export function inflate(allocator: Allocator, stream: Uint8Array, output: Uint8Array): void {
  const input = new BitReader(stream);
  const [method, flags] = [input.read(8), input.read(8)];
  const hasDictionary = (flags & 0x20) !== 0;
  if ((method & 15) !== 8 || hasDictionary || (method * 256 + flags) % 31 !== 0) {
    throw damaged("its pixel data is not a zlib stream");
  }
  let at = 0;
  for (let isLast = false; !isLast; ) {
    isLast = input.read(1) === 1;
    at = inflateBlock(allocator, input, output, at);
  }
  if (at < output.length) throw damaged("it has less pixel data than its size needs");
}
