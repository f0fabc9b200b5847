import { threads } from "../platform/node.ts";

const WASM_PAGE_BYTES = 65_536;

/** A `WebAssembly.Memory` is untransferable as it is. Marked again, Node 24 aborts when it grows. */
function mayBeWasmMemory(buffer: ArrayBufferLike): boolean {
  const { transfer } = buffer as { transfer?: (byteLength: number) => unknown };
  if (transfer === undefined || buffer.byteLength % WASM_PAGE_BYTES !== 0) return false;
  try {
    // Always throws and changes nothing: a TypeError if the buffer cannot be detached, else a RangeError.
    transfer.call(buffer, Number.MAX_SAFE_INTEGER);
    return false;
  } catch (error) {
    return (error as Error).name === "TypeError";
  }
}

/** Makes sure that no transfer of one block takes `buffer` away from the others in it. */
export function pin(buffer: ArrayBufferLike): void {
  // A browser has no way to.
  if (threads !== undefined && !mayBeWasmMemory(buffer)) threads.markAsUntransferable(buffer);
}
