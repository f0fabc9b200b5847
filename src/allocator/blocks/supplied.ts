// What the allocators over a caller's own memory have in common.

import { OutOfMemoryError } from "../../common/errors.ts";
import { show } from "../../common/text.ts";
import { isUint8Array } from "../../platform/kinds.ts";
import { findSanitizer } from "../../platform/sanitizer.ts";
import { checkIntact } from "./block.ts";
import { pin } from "./pin.ts";

/** Checks and pins `bytes`, and returns a plain view of them: a `Buffer` has a slower `fill`. */
export function suppliedBytes(where: string, bytes: Uint8Array): Uint8Array {
  if (!isUint8Array(bytes)) {
    throw new TypeError(`${where}: bytes must be a Uint8Array or a Buffer, got ${show(bytes)}`);
  }
  checkIntact(bytes);
  findSanitizer()?.checkPassed(bytes, where);
  pin(bytes.buffer);
  return new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** The refusal of an allocator whose memory was emptied. */
export function memoryLost(label: string): OutOfMemoryError {
  return new OutOfMemoryError(
    `${label} lost its memory, as happens when a WebAssembly.Memory grows. Make a new allocator over the new buffer`,
  );
}
