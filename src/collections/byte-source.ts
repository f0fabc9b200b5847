import type { Duplex } from "node:stream";
import { show } from "../common/text.ts";
import { unlessAborted } from "../internal/calls/abort.ts";
import { ignore } from "../internal/calls/calls.ts";
import { NodeBuffer } from "../platform/bytes.ts";
import { after } from "../platform/clock.ts";
import { isUint8Array, types } from "../platform/kinds.ts";
import { findSanitizer } from "../platform/sanitizer.ts";

/** How long a failure waits for a generator's `finally`. That may be waiting for something that never comes. */
const CLEANUP_TIMEOUT_MS = 1000;

/**
 * A Node stream, a web stream, or any other async iterable of bytes or strings.
 *
 * Strings count as UTF-8. A surrogate pair may lie across two chunks, and a lone surrogate becomes U+FFFD.
 *
 * A read that fails destroys a Node stream, cancels a web stream, and calls `return` on any other iterator. Its
 * error does not wait for the cancellation, which for a cloned body lasts until the other copy has ended. It waits
 * up to 1 s for a generator's `finally`.
 */
export type ByteSource = AsyncIterable<Uint8Array | ArrayBufferLike | string>;

/** Refuses anything but an async iterable. */
export function checkSource(subject: string, value: ByteSource): void {
  if (typeof value?.[Symbol.asyncIterator] === "function") return;
  throw new TypeError(`${subject} must be a Node or web stream, got ${show(value)}`);
}

/** Not a `for await`, which cannot be left while a read is pending. */
interface Reader {
  next(): Promise<{ done?: boolean; value?: unknown }>;
  /** Ends the source early. It resolves once the failure may be reported. */
  cancel(isBetweenReads: boolean): Promise<void>;
  release(): void;
}

/** Whether `method` reads what the source's iterator would. It does not if a subclass has replaced the iterator. */
function canReadWith(source: object, method: string): boolean {
  let owner: object | null = source;
  while (owner !== null && !Object.hasOwn(owner, Symbol.asyncIterator)) owner = Object.getPrototypeOf(owner);
  return owner !== null && Object.hasOwn(owner, method);
}

function isWebStream(source: ByteSource): source is ReadableStream {
  return "locked" in source && canReadWith(source, "getReader");
}

function webReader(reader: ReadableStreamDefaultReader): Reader {
  return {
    next: () => reader.read(),
    // Not awaited: one half of a cloned body answers only when the other half has ended too.
    cancel: async () => void reader.cancel().catch(ignore),
    release: () => reader.releaseLock(),
  };
}

function iteratorReader(
  source: ByteSource & Partial<Pick<Duplex, "destroy" | "iterator" | "on" | "write">>,
): Reader {
  // By default, a Node stream's iterator destroys it at the end, which cuts off what a socket has yet to write.
  const options = { destroyOnReturn: false };
  const isDuplex = typeof source.write === "function" && canReadWith(source, "iterator");
  const duplexIterator = isDuplex ? source.iterator?.(options) : undefined;
  const iterator = duplexIterator ?? source[Symbol.asyncIterator]();
  // An error with no listener ends the process. The default iterator leaves a listener of its own behind.
  const ignoreErrors = (): unknown => source.on?.("error", ignore);
  if (isDuplex) ignoreErrors();
  return {
    next: () => Promise.resolve(iterator.next()),
    async cancel(isBetweenReads) {
      // Node reads this option when the iterator ends.
      options.destroyOnReturn = true;
      // Between two reads, a Node stream's iterator destroys it. Unlike `destroy`, that leaves the socket of
      // an HTTP request open for the reply.
      if (!isBetweenReads && typeof source.destroy === "function") {
        // A file that is still being opened may yet fail.
        ignoreErrors();
        source.destroy();
      }
      await iterator.return?.();
      // An iterator that had reached the end has left it open.
      if (isDuplex) source.destroy?.();
    },
    release: ignore,
  };
}

function encode(text: string): Uint8Array {
  return NodeBuffer?.from(text) ?? new TextEncoder().encode(text);
}

function bytesOfChunk(where: string, chunk: unknown): Uint8Array {
  findSanitizer()?.checkPassed(chunk, where);
  if (isUint8Array(chunk)) return chunk;
  if (types.isAnyArrayBuffer(chunk)) return new Uint8Array(chunk);
  throw new TypeError(`${where}: the stream must yield bytes or strings, got ${show(chunk)}`);
}

function endsInHighSurrogate(text: string): boolean {
  return (text.charCodeAt(text.length - 1) & 0xfc00) === 0xd800;
}

/** Gets the next bytes of a source. They are valid until it returns, or until its promise has settled. */
type OnBytes = (bytes: Uint8Array) => Promise<void> | void;

async function forEachChunk(where: string, next: Reader["next"], onBytes: OnBytes): Promise<void> {
  // The first half of a surrogate pair, whose second half may start the next string.
  let half = "";
  for (let step = await next(); !step.done; step = await next()) {
    let bytes: Uint8Array;
    if (typeof step.value === "string") {
      const text = half + step.value;
      half = endsInHighSurrogate(text) ? text.slice(-1) : "";
      bytes = encode(half === "" ? text : text.slice(0, -1));
    } else {
      bytes = bytesOfChunk(where, step.value);
      if (half !== "" && bytes.length > 0) {
        await onBytes(encode(half));
        half = "";
      }
    }
    const pending = onBytes(bytes);
    if (pending !== undefined) await pending;
  }
  if (half !== "") await onBytes(encode(half));
}

function waitForCleanup(cleanup: Promise<void>): Promise<void> {
  return new Promise((resolve) => {
    const cancelTimer = after(CLEANUP_TIMEOUT_MS, resolve);
    void cleanup.then(resolve).then(cancelTimer);
  });
}

/**
 * Lets `use` read `source` as bytes, until `signal` aborts. Strings count as UTF-8. If `use` fails, the source is
 * cancelled or destroyed.
 */
export async function withChunks<T>(
  where: string,
  source: ByteSource,
  signal: AbortSignal | undefined,
  use: (forEach: (onBytes: OnBytes) => Promise<void>) => Promise<T>,
): Promise<T> {
  const reader = isWebStream(source) ? webReader(source.getReader()) : iteratorReader(source);
  let hasRead = false;
  const next: Reader["next"] = () => {
    signal?.throwIfAborted();
    hasRead = true;
    return unlessAborted(signal, reader.next());
  };
  try {
    return await use((onBytes) => forEachChunk(where, next, onBytes));
  } catch (error) {
    const cancelled = reader.cancel(hasRead && !signal?.aborted).catch(ignore);
    // A generator that is stalled cannot be ended, and an abort must not wait for it.
    if (!signal?.aborted) await waitForCleanup(cancelled);
    throw error;
  } finally {
    reader.release();
  }
}
