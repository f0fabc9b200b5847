import type { Allocator } from "allokit";
import { type BitReader, damaged } from "./bits.ts";

const MAX_CODE_BITS = 15;

/** A code as a table, indexed by the next bits of the input. An entry is a symbol times 16, plus its bits. */
export type Code = Uint16Array;

/** The code after `code` among those of `bits` bits, both written backwards as the input has them. */
function successor(code: number, bits: number): number {
  let bit = 1 << (bits - 1);
  while (code & bit) bit >>= 1;
  return bit === 0 ? 0 : (code & (bit - 1)) | bit;
}

/** The canonical Huffman code in which symbol `n` has `lengths[n]` bits. The caller frees it. */
export function codeOf(allocator: Allocator, lengths: Uint8Array): Code {
  let longest = 1;
  let share = 0;
  for (let symbol = 0; symbol < lengths.length; symbol++) {
    const bits = lengths[symbol] as number;
    longest = Math.max(longest, bits);
    if (bits > 0) share += 1 << (MAX_CODE_BITS - bits);
  }
  if (share > 1 << MAX_CODE_BITS) throw damaged("a Huffman code has too many symbols");

  const table = allocator.alloc(Uint16Array, 1 << longest);
  let code = 0;
  for (let bits = 1; bits <= longest; bits++) {
    for (let symbol = 0; symbol < lengths.length; symbol++) {
      if (lengths[symbol] !== bits) continue;
      for (let index = code; index < table.length; index += 1 << bits) table[index] = (symbol << 4) | bits;
      code = successor(code, bits);
    }
  }
  return table;
}

/** Reads one symbol. */
export function readSymbol(input: BitReader, code: Code): number {
  const entry = code[input.peek() & (code.length - 1)] as number;
  if (entry === 0) throw damaged("its compressed data has a code that stands for nothing");
  input.skip(entry & 15);
  return entry >> 4;
}
