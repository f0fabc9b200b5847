import { shiftInto } from "../caesar.ts";

const LOW_BITS = 0x7f7f7f7f;

/** What `shiftInto(block, block, offset)` does, four bytes at a time. */
export function shiftInPlace(block: Uint8Array, offset: number): void {
  const start = -block.byteOffset & 3;
  const count = Math.max(0, Math.floor((block.length - start) / 4));
  if (count > 0) shiftWords(new Int32Array(block.buffer, block.byteOffset + start, count), offset);
  for (const edge of [block.subarray(0, start), block.subarray(start + count * 4)]) {
    shiftInto(edge, edge, offset);
  }
}

/** Seven bits of each byte are added, so that no carry reaches the next byte. The eighth is an XOR. */
function shiftWords(words: Int32Array, offset: number): void {
  const offsets = Math.imul(offset & 255, 0x01010101);
  const low = offsets & LOW_BITS;
  const { length } = words;
  for (let index = 0; index < length; index++) {
    const word = words[index] as number;
    words[index] = ((word & LOW_BITS) + low) ^ ((word ^ offsets) & ~LOW_BITS);
  }
}
