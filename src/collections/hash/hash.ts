// Seeded 32-bit hashes. A table takes a key's slot from the high bits, and its tag from the low ones.

/** The same eight bytes in three types, to read the bits of a key. Nothing stays in them between calls. */
const FLOAT = /* @__PURE__ */ new Float64Array(1);
const BIG = /* @__PURE__ */ viewOfFloat(BigInt64Array);
const WORDS = /* @__PURE__ */ viewOfFloat(Int32Array);

function viewOfFloat<T>(type: new (buffer: ArrayBuffer) => T): T {
  return new type(FLOAT.buffer);
}

/** 32 random bits. */
export function randomSeed(): number {
  return (Math.random() * 2 ** 32) | 0;
}

/** A one-to-one function in which each bit of the input affects each bit of the output. */
function mix(word: number): number {
  const first = Math.imul(word ^ (word >>> 16), 0x85ebca6b);
  const second = Math.imul(first ^ (first >>> 13), 0xc2b2ae35);
  return second ^ (second >>> 16);
}

/** The hash of a number or a bigint. Both zeros have one hash, and so has every NaN. */
export function hashNumber(key: number | bigint, seed: number): number {
  if (typeof key === "bigint") BIG[0] = key;
  else FLOAT[0] = Number.isNaN(key) ? Infinity : key + 0;
  return mix(mix((WORDS[0] as number) ^ seed) ^ (WORDS[1] as number));
}

/**
 * The hash of the bytes from `start` to `end`. Every word goes through a whole `mix` with the seeded state.
 * With one multiplication for each word, some sets of keys would collide under every seed.
 */
export function hashBytes(bytes: Uint8Array, start: number, end: number, seed: number): number {
  let hash = seed;
  let at = start;
  for (; at + 4 <= end; at += 4) {
    const low = (bytes[at] as number) | ((bytes[at + 1] as number) << 8);
    hash = mix(hash ^ low ^ ((bytes[at + 2] as number) << 16) ^ ((bytes[at + 3] as number) << 24));
  }
  // The last word has up to three bytes, and the length, so that trailing zeros count.
  let last = (end - start) << 24;
  for (let shift = 0; at < end; at++, shift += 8) last |= (bytes[at] as number) << shift;
  return mix(hash ^ last);
}
