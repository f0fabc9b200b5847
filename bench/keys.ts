// Keys for the benchmarks of maps.

/** The length of a key of `keyBytes`. */
export const KEY_BYTES = 20;

/** Makes sure that a contender did the work. */
export function check(actual: unknown, expected: unknown): void {
  if (actual !== expected) throw new Error(`The result is ${actual}, and should be ${expected}`);
}

/** A different 53-bit number for each index below 2^32. */
export function idOf(index: number): number {
  return (Math.imul(index, 0x2c1b3c6d) >>> 11) * 2 ** 32 + (Math.imul(index + 1, 0x9e3779b1) >>> 0);
}

/** A different key for each of `indices`, one after another. */
export function keyBytes(indices: Uint32Array): Buffer {
  const bytes = Buffer.alloc(indices.length * KEY_BYTES, "/user/session/000000");
  for (const [at, index] of indices.entries()) {
    const digits = Math.imul(index, 0x9e3779b1);
    for (let digit = 0; digit < 8; digit++)
      bytes[(at + 1) * KEY_BYTES - 1 - digit] = 97 + ((digits >>> (digit * 4)) & 15);
  }
  return bytes;
}

/** The same keys as new strings, as a parser makes them: the engine keeps the hash of a string that a `Map` has seen. */
export function keyStrings(indices: Uint32Array): string[] {
  const bytes = keyBytes(indices);
  return Array.from(indices, (_, at) => bytes.toString("latin1", at * KEY_BYTES, (at + 1) * KEY_BYTES));
}

/** `count` indices, from `first` on. */
export function indicesFrom(first: number, count: number): Uint32Array {
  return new Uint32Array(count).map((_, at) => first + at);
}

/** A copy in a random order, which is the same in every run. */
export function shuffled(indices: Uint32Array): Uint32Array {
  const copy = indices.slice();
  for (let at = 1, state = copy[0] ?? 0; at < copy.length; at++) {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
    const other = Math.floor((state / 2 ** 32) * (at + 1));
    [copy[at], copy[other]] = [copy[other] as number, copy[at] as number];
  }
  return copy;
}
