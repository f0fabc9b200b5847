import { isSameBytes } from "../../platform/bytes.ts";

/** What memory is filled with, so that a read of it stands out and a write to it can be found. */
export const Fill = { FREED: 0xdd, UNZEROED: 0xaa, GUARD: 0xfd } as const;

/** Above this many bytes, a native compare is faster than a loop. */
const SHORT_RANGE = 16;

/** The first index in the range whose byte is not `fill`, or -1. */
export function findChange(memory: Uint8Array, from: number, to: number, fill: number): number {
  // A range is uniform if it equals itself shifted by one.
  const isLong = to - from > SHORT_RANGE && memory[from] === fill;
  if (isLong && isSameBytes(memory.subarray(from, to - 1), memory.subarray(from + 1, to))) return -1;
  for (let index = from; index < to; index++) if (memory[index] !== fill) return index;
  return -1;
}
