import { defineTask } from "allokit";
import { shiftInto } from "./caesar.ts";

/** Doubles a number. */
export const double = defineTask(import.meta.url, "double", (number: number) => number * 2);

/** Ciphers a shared block where it lies, so that nothing is copied either way. */
export const cipherInPlace = defineTask(
  import.meta.url,
  "cipherInPlace",
  ({ block, offset }: { block: Uint8Array; offset: number }) => shiftInto(block, block, offset),
);
