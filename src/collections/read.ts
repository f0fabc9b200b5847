import type { FileHandle } from "node:fs/promises";
import { type Allocator, checkAllocator } from "../allocator/allocator.ts";
import { checkIntact, UNZEROED } from "../allocator/blocks/block.ts";
import { checkCount, checkNoOptions, checkOptions } from "../common/options.ts";
import { announceUse } from "../internal/announce.ts";
import { builtin, needNode } from "../platform/node.ts";
import { type ByteSource, checkSource, withChunks } from "./byte-source.ts";
import { collect } from "./collector.ts";

/** Node refuses to read more than 2 GiB in one call. */
const MAX_READ_BYTES = 0x4000_0000;

/** The options of `readAll`. */
export interface ReadAllOptions {
  /** How many bytes the stream has. The block is then allocated once, before the first read. */
  length?: number | undefined;
}

/**
 * Reads a Node or web stream to its end, into one block that the caller frees. Strings count as UTF-8.
 * If the allocator refuses, the stream is destroyed. After any failure, no memory is held.
 *
 * Without `length`, the block grows as an `ArrayList` does, so it can use all of a cap. Destroying a Node HTTP
 * request closes its connection. To reply with a 413, check the length first, or use `requestBudget`.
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
  return await withChunks("readAll", stream, undefined, async (forEach) => {
    const collector = collect(allocator, length, "readAll: the stream");
    try {
      await forEach((bytes) => collector.appendSlice(bytes));
      return collector.toOwnedSlice();
    } finally {
      collector.dispose();
    }
  });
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
