/** The error for a file that breaks the format's rules. */
export function damaged(why: string): Error {
  return new Error(`The PNG is damaged: ${why}`);
}

/** Reads bytes as deflate packs them: the lowest bit first. */
export class BitReader {
  readonly #bytes: Uint8Array;
  #bitCount = 0;

  constructor(bytes: Uint8Array) {
    // Its place is a count of bits, which must fit 32 of them.
    if (bytes.length >= 2 ** 29)
      throw new RangeError("This decoder reads less than 512 MiB of compressed data");
    this.#bytes = bytes;
  }

  /** At least the next 16 bits, with zeros past the end. */
  peek(): number {
    const at = this.#bitCount >>> 3;
    const bits = this.#byteAt(at) | (this.#byteAt(at + 1) << 8) | (this.#byteAt(at + 2) << 16);
    return bits >>> (this.#bitCount & 7);
  }

  /** Moves on by `count` bits. */
  skip(count: number): void {
    this.#bitCount += count;
    if (this.#bitCount > this.#bytes.length * 8) throw damaged("its compressed data ends early");
  }

  /** The next `count` bits, 16 at most, as a number. */
  read(count: number): number {
    const value = this.peek() & ((1 << count) - 1);
    this.skip(count);
    return value;
  }

  /** A view of the next `length` whole bytes. */
  readBytes(length: number): Uint8Array {
    this.skip((-this.#bitCount & 7) + length * 8);
    const end = this.#bitCount / 8;
    return this.#bytes.subarray(end - length, end);
  }

  #byteAt(at: number): number {
    return at < this.#bytes.length ? (this.#bytes[at] as number) : 0;
  }
}
