import { readSync, writeSync } from "node:fs";
import { defineTask } from "allokit";
import { shiftInPlace } from "./shift.ts";

/** A part of a file to cipher. */
export interface Range {
  /** The descriptors of the two files. */
  input: number;
  output: number;
  start: number;
  length: number;
  /** The shared memory to work in. */
  block: Uint8Array;
  offset: number;
}

/** Reads, ciphers and writes a range, block by block. Its result is less than `length` at the file's end. */
export const cipherRange = defineTask(
  import.meta.url,
  "cipherRange",
  ({ input, output, start, length, block, offset }: Range) => {
    let done = 0;
    while (done < length) {
      const bytes = readSync(input, block, 0, Math.min(block.length, length - done), start + done);
      if (bytes === 0) break;
      shiftInPlace(block.subarray(0, bytes), offset);
      for (let written = 0; written < bytes; ) {
        written += writeSync(output, block, written, bytes - written, start + done + written);
      }
      done += bytes;
    }
    return done;
  },
);
