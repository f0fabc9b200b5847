import type { FileHandle } from "node:fs/promises";
import { type Allocator, type Channel, defer, type ThreadPool } from "allokit";
import { cipherRange } from "./range.ts";

/** What ciphering a file needs. */
export interface Resources {
  /** Must hand out shared blocks, which the pool's threads then work in. */
  allocator: Allocator;
  /** Must run in this process, since its tasks read and write the open files. */
  pool: ThreadPool;
  /** Is sent the number of bytes written so far. */
  progress: Channel<number>;
}

/** One file to cipher. */
export interface Job {
  input: FileHandle;
  output: FileHandle;
  offset: number;
  /** The memory to work in: it holds at most this, or one block of `MIN_BLOCK_BYTES`. */
  budgetBytes: number;
  signal?: AbortSignal;
}

/** Below this, the work is mostly system calls. */
export const MIN_BLOCK_BYTES = 4096;
/** Up to this, a block stays in the processor's cache from its read to its write. */
const MAX_BLOCK_BYTES = 64 * 1024;
/** One task's part of the file. */
const RANGE_BYTES = 4 * 1024 * 1024;
/** One at work, and one that waits so that the thread need not. */
const BLOCKS_PER_THREAD = 2;

/**
 * Ciphers `input` into `output` through a few blocks that it uses over and over, so its memory does not
 * depend on the file's size. Resolves to that size.
 */
export async function cipherFile({ allocator, pool, progress }: Resources, job: Job): Promise<number> {
  const { input, output, offset, budgetBytes, signal } = job;
  const count = Math.max(
    1,
    Math.min(pool.concurrency * BLOCKS_PER_THREAD, Math.floor(budgetBytes / MIN_BLOCK_BYTES)),
  );
  const blockBytes = Math.max(MIN_BLOCK_BYTES, Math.min(MAX_BLOCK_BYTES, Math.floor(budgetBytes / count)));
  let claimedBytes = 0;
  let writtenBytes = 0;
  let end = 0;
  let isOver = false;

  /** Takes range after range, until any lane has met the end of the file or has failed. */
  const lane = async (): Promise<void> => {
    using _stopOthers = defer(() => {
      isOver = true;
    });
    const block = allocator.alloc(Uint8Array, blockBytes, { zero: false });
    using _block = defer(() => allocator.free(block));
    for (let bytes = RANGE_BYTES; bytes === RANGE_BYTES && !isOver; ) {
      const start = claimedBytes;
      claimedBytes += RANGE_BYTES;
      const range = { input: input.fd, output: output.fd, start, length: RANGE_BYTES, block, offset };
      bytes = await pool.run(cipherRange, range, { signal });
      if (bytes === 0) break;
      end = Math.max(end, start + bytes);
      writtenBytes += bytes;
      await progress(writtenBytes);
    }
  };

  // All of them settle first, since the caller will close the files.
  const lanes = Array.from({ length: count }, lane);
  await Promise.allSettled(lanes);
  await Promise.all(lanes);
  if (writtenBytes !== end) throw new Error("the input changed its size while it was read");
  return end;
}
