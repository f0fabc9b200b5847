import type { Writable } from "node:stream";
import type { Channel } from "allokit";

/** A channel that writes each message as one line of JSON, and settles when the stream has taken it. */
export function jsonLines<T>(stream: Writable): Channel<T> {
  // The failed send reports it. Unheard, the same error would end the process.
  stream.on("error", () => {});
  return (message, { signal } = {}) =>
    new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      // A stalled reader must not keep a request's memory after its client has gone.
      const giveUp = (): void => reject(signal?.reason);
      if (stream.writableNeedDrain) throw new Error("the audit log is not being read");
      signal?.addEventListener("abort", giveUp);
      stream.write(`${JSON.stringify(message)}\n`, (error) => {
        signal?.removeEventListener("abort", giveUp);
        if (error) reject(error);
        else resolve();
      });
    });
}
