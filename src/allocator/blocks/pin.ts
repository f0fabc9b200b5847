import { threads } from "../../platform/node.ts";

/** Made at the first need. It holds no handle, and delivers nothing. */
let closedPort: import("node:worker_threads").MessagePort | undefined;

/** Starts a transfer and breaks it off: a port checks the transfer list before it reads the message. */
function isTransferable(buffer: ArrayBufferLike): boolean {
  if (closedPort === undefined) {
    closedPort = new threads.MessageChannel().port1;
    closedPort.close();
  }
  const message = {
    get stop(): never {
      throw message;
    },
  };
  try {
    closedPort.postMessage(message, [buffer as ArrayBuffer]);
    // Deno's closed port looks at nothing. This changes nothing either, but fails only after full collections.
    (buffer as unknown as { transfer(bytes: number): void }).transfer(Number.MAX_SAFE_INTEGER);
  } catch (error) {
    return error === message || (error as Error).name === "RangeError";
  }
  return false;
}

/** Makes sure that no transfer of one block takes `buffer` away from the others in it. */
export function pin(buffer: ArrayBufferLike): void {
  // A browser has no way to.
  if (threads === undefined) return;
  // A WebAssembly.Memory, whose pages have 64 KiB, is untransferable as it is.
  // Marked again, Node 24 aborts when it grows.
  const mayBeWasm = "transfer" in buffer && (buffer as ArrayBuffer).byteLength % 65_536 === 0;
  if (!mayBeWasm || isTransferable(buffer)) threads.markAsUntransferable(buffer);
}
