import { PlainCodec } from "./plain-codec.ts";
import { NO_FIT, type SharedBuffers } from "./view-codec.ts";

/** How a cell holds its value. A `PARCEL` went over a port. */
const Encoding = { NUMBER: 0, PLAIN: 1, PARCEL: 2 } as const;

/** The size of a cell's header: its encoding, and the value if that is a number. */
export const CELL_HEADER_BYTES = 16;

/** Where a row of cells lies in its memory. Header offsets and strides are multiples of 8. */
export interface CellLayout {
  readonly headerOffset: number;
  readonly headerStride: number;
  readonly bodyOffset: number;
  /** Room in each cell for plain data. */
  readonly bodyBytes: number;
}

/**
 * Cells in shared memory, each holding one value for another thread. Numbers and small plain data lie
 * in the cell itself, at a fraction of the cost of a message. The caller sees to who owns a cell when.
 */
export class Cells {
  readonly #words: Int32Array;
  readonly #reals: Float64Array;
  readonly #codec: PlainCodec;
  readonly #wordStride: number;
  readonly #bodyBytes: number;

  /** With `shared`, small blocks lie in the cell too. */
  constructor(
    memory: SharedArrayBuffer,
    { headerOffset, headerStride, bodyOffset, bodyBytes }: CellLayout,
    shared?: SharedBuffers,
  ) {
    this.#words = new Int32Array(memory, headerOffset);
    this.#reals = new Float64Array(memory, headerOffset + 8);
    this.#codec = new PlainCodec(memory, bodyOffset, shared);
    this.#wordStride = headerStride / 4;
    this.#bodyBytes = bodyBytes;
  }

  /** Puts a value in the cell itself. `false` means that it must go as a parcel. */
  write(cell: number, value: unknown): boolean {
    const start = cell * this.#bodyBytes;
    if (typeof value === "number") this.#set(cell, Encoding.NUMBER, value);
    else if (this.#codec.write(value, start, start + this.#bodyBytes) !== NO_FIT)
      this.#set(cell, Encoding.PLAIN, 0);
    else return false;
    return true;
  }

  /** Notes in the cell that its value went over a port. */
  markParcel(cell: number): void {
    this.#set(cell, Encoding.PARCEL, 0);
  }

  /** Whether the cell's value went over a port. */
  isParcel(cell: number): boolean {
    return this.#words[cell * this.#wordStride] === Encoding.PARCEL;
  }

  /** The value of a cell. `receive` is asked for it if it went over a port. */
  read(cell: number, receive: () => unknown): unknown {
    const at = cell * this.#wordStride;
    const number = this.#reals[at >> 1] as number;
    switch (this.#words[at]) {
      case Encoding.NUMBER:
        // V8 keeps what comes from a Float64Array as a double, which would slow a task's integer loops.
        return Object.is(number | 0, number) ? number | 0 : number;
      case Encoding.PLAIN:
        return this.#codec.read(cell * this.#bodyBytes);
      default:
        return receive();
    }
  }

  #set(cell: number, encoding: number, number: number): void {
    const at = cell * this.#wordStride;
    this.#words[at] = encoding;
    this.#reals[at >> 1] = number;
  }
}
