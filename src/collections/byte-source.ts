import type { Readable } from "node:stream";
import { show } from "../common/text.ts";
import { unlessAborted } from "../internal/calls/abort.ts";
import { ignore } from "../internal/calls/calls.ts";
import { NodeBuffer } from "../platform/bytes.ts";
import { isUint8Array } from "../platform/kinds.ts";

/** A Node stream, a web stream, or any other async iterable of bytes or strings. */
export type ByteSource = AsyncIterable<Uint8Array | string>;

/** Refuses anything but an async iterable. */
export function checkSource(subject: string, value: ByteSource): void {
  if (typeof value?.[Symbol.asyncIterator] === "function") return;
  throw new TypeError(`${subject} must be a Node or web stream, got ${show(value)}`);
}

/** A stream's chunk as bytes. */
export function bytesOfChunk(where: string, chunk: unknown): Uint8Array {
  if (isUint8Array(chunk)) return chunk;
  if (typeof chunk === "string") return NodeBuffer?.from(chunk) ?? new TextEncoder().encode(chunk);
  throw new TypeError(`${where}: the stream must yield bytes or strings, got ${show(chunk)}`);
}

/** Reads the next chunk of a source. */
type Next = () => Promise<{ done?: boolean; value?: unknown }>;

interface Reader {
  readonly next: Next;
  cancel(isBetweenReads: boolean): Promise<unknown>;
  release(): void;
}

/** Not a `for await`, which cannot be left while a read is pending. */
function readerOf(
  source: ByteSource & Partial<Pick<Readable, "destroy" | "on"> & Pick<ReadableStream, "getReader">>,
): Reader {
  const web = source.getReader?.();
  if (web !== undefined)
    return { next: () => web.read(), cancel: () => web.cancel(), release: () => web.releaseLock() };
  const iterator = (source as ByteSource)[Symbol.asyncIterator]();
  return {
    next: () => Promise.resolve(iterator.next()),
    async cancel(isBetweenReads) {
      // A Node stream's iterator destroys it only between two reads. It is preferred, since it leaves the
      // socket of an HTTP request open for the reply.
      if (!isBetweenReads && typeof source.destroy === "function") {
        // A file that is still being opened may yet fail, and an error with no listener ends the process.
        source.on?.("error", ignore);
        source.destroy();
      }
      await iterator.return?.();
    },
    release: ignore,
  };
}

/** Lets `use` read `source` until `signal` aborts. If `use` fails, the source is cancelled or destroyed. */
export async function withChunks<T>(
  source: ByteSource,
  signal: AbortSignal | undefined,
  use: (next: Next) => Promise<T>,
): Promise<T> {
  const reader = readerOf(source);
  let hasRead = false;
  try {
    return await use(() => {
      signal?.throwIfAborted();
      hasRead = true;
      return unlessAborted(signal, reader.next());
    });
  } catch (error) {
    const cancelled = reader.cancel(hasRead && !signal?.aborted).catch(ignore);
    // A generator that is stalled cannot be ended, and an abort must not wait for it.
    if (!signal?.aborted) await cancelled;
    throw error;
  } finally {
    reader.release();
  }
}
