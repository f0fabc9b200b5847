// Seeded 32-bit hashes. A table takes a key's slot from the high bits, and its tag from the low ones.

/** The same eight bytes in three types, to read the bits of a key. Nothing stays in them between calls. */
export const FLOAT = /* @__PURE__ */ new Float64Array(1);
const BIG = /* @__PURE__ */ viewOfFloat(BigInt64Array);
const WORDS = /* @__PURE__ */ viewOfFloat(Int32Array);

function viewOfFloat<T>(type: new (buffer: ArrayBuffer) => T): T {
  return new type(FLOAT.buffer);
}

/** 32 random bits. */
export function randomSeed(): number {
  return (Math.random() * 2 ** 32) | 0;
}

/** A one-to-one function in which each bit of the input affects the high bits of the output. */
function mix(word: number): number {
  return Math.imul(word ^ (word >>> 15), 0x85ebca6b);
}

/** With fewer rounds, some changes to a word would have the same effect under every seed. */
function scramble(word: number): number {
  return mix(mix(mix(word)));
}

/** The hash of the eight bytes that are in `FLOAT`. */
export function hashLoaded(seed: number): number {
  return mix(mix(mix((WORDS[0] as number) ^ seed) ^ (WORDS[1] as number)));
}

/** The hash of a number or a bigint. Both zeros have one hash, and so has every NaN. */
export function hashNumber(key: number | bigint, seed: number): number {
  if (typeof key === "bigint") BIG[0] = key;
  else if (Number.isNaN(key)) return seed;
  else FLOAT[0] = key + 0;
  return hashLoaded(seed);
}

/**
 * The hash of the bytes from `start` to `end`. Each word is mixed with a seed of its own, so the processor
 * need not wait for one before the next.
 */
export function hashBytes(bytes: DataView, start: number, end: number, seed: number): number {
  let hash = end - start;
  let salt = seed;
  let at = start;
  for (; at + 4 <= end; at += 4) {
    hash = (hash + scramble(bytes.getInt32(at, true) ^ salt)) | 0;
    salt = (Math.imul(salt, 0x2c1b3c6d) + 1) | 0;
  }
  for (let shift = 0; at < end; at++, shift += 8) salt ^= bytes.getUint8(at) << shift;
  return mix(mix((hash + scramble(salt)) | 0));
}
