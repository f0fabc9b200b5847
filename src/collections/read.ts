import type { FileHandle } from "node:fs/promises";
import type { Readable } from "node:stream";
import { type Allocator, checkAllocator } from "../allocator/allocator.ts";
import { checkIntact, UNZEROED } from "../allocator/blocks/block.ts";
import { checkCount, checkNoOptions, checkOptions } from "../common/options.ts";
import { show } from "../common/text.ts";
import { announceUse } from "../internal/announce.ts";
import { NodeBuffer } from "../platform/bytes.ts";
import { isUint8Array } from "../platform/kinds.ts";
import { builtin, needNode } from "../platform/node.ts";
import { type Collector, collect } from "./collector.ts";

/** Node refuses to read more than 2 GiB in one call. */
const MAX_READ_BYTES = 0x4000_0000;

/** The options of `readAll`. */
export interface ReadAllOptions {
  /** How many bytes the stream has. The block is then allocated once, before the first read. */
  length?: number;
}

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

/** Destroys `stream` if it is a Node stream, whose iterator does that only between two reads. */
export function destroyNodeStream(stream: ByteSource & Partial<Pick<Readable, "destroy" | "on">>): boolean {
  if (typeof stream.destroy !== "function") return false;
  // A file that is still being opened may yet fail, and an error with no listener ends the process.
  stream.on?.("error", () => {});
  stream.destroy();
  return true;
}

async function closeUnread(stream: ByteSource): Promise<void> {
  if (!destroyNodeStream(stream)) await stream[Symbol.asyncIterator]().return?.();
}

/**
 * Reads a Node or web stream to its end, into one block that the caller frees. Strings count as UTF-8.
 * If the allocator refuses, the stream is destroyed. After any failure, no memory is held.
 *
 * @example const body = await readAll(cappedAllocator(memory, { maxBytes: "1 MiB" }), request);
 * @throws {OutOfMemoryError} When the allocator refuses.
 * @throws {RangeError} When the stream is longer or shorter than `length`.
 */
export async function readAll(
  allocator: Allocator,
  stream: ByteSource,
  options?: ReadAllOptions,
): Promise<Buffer> {
  needNode("readAll");
  checkOptions("readAll", options, ["length"]);
  checkAllocator("readAll: allocator", allocator);
  checkSource("readAll: stream", stream);
  const length = options?.length;
  if (length !== undefined) checkCount("readAll: length", length, 0);
  let collector: Collector;
  try {
    collector = collect(allocator, length, "readAll: the stream");
  } catch (error) {
    await closeUnread(stream).catch(() => {});
    throw error;
  }
  try {
    // Leaving this loop by a throw destroys a Node stream and cancels a web stream.
    for await (const chunk of stream) collector.appendSlice(bytesOfChunk("readAll", chunk));
    return collector.toOwnedSlice();
  } finally {
    collector.dispose();
  }
}

async function readKnownSize(allocator: Allocator, file: FileHandle, size: number): Promise<Buffer> {
  const block = allocator.alloc(Buffer, size, UNZEROED);
  try {
    let filled = 0;
    while (filled < size) {
      const part = block.subarray(filled, Math.min(size, filled + MAX_READ_BYTES));
      const { bytesRead } = await file.read(part, 0, part.length, null);
      checkIntact(block);
      if (bytesRead === 0) return allocator.realloc(block, filled);
      filled += bytesRead;
    }
    return block;
  } catch (error) {
    allocator.free(block);
    throw error;
  }
}

/**
 * Reads a file into one block of exactly its size, which the caller frees. A file that is too large is
 * refused before a byte is read. After any failure it holds nothing.
 *
 * @throws {OutOfMemoryError} When the allocator refuses.
 */
export async function readFile(allocator: Allocator, path: string | URL, ...none: []): Promise<Buffer> {
  checkNoOptions("readFile", none, "For a limit, use cappedAllocator");
  checkAllocator("readFile: allocator", allocator);
  announceUse("file", "readFile");
  const file = await builtin("fs", "readFile").promises.open(path);
  let block: Buffer | undefined;
  try {
    try {
      const stats = await file.stat();
      // Pipes and the files under /proc do not know their size.
      if (stats.isFile() && stats.size > 0) block = await readKnownSize(allocator, file, stats.size);
      else block = await readAll(allocator, file.createReadStream({ autoClose: false }));
    } finally {
      await file.close();
    }
    checkIntact(block);
    return block;
  } catch (error) {
    if (block !== undefined) allocator.free(block);
    throw error;
  }
}
