import type { FileHandle } from "node:fs/promises";
import type { Allocator, Channel, ThreadPool } from "allokit";
import { shiftBlock } from "./shift.ts";

/** What ciphering a file needs. */
export interface Resources {
  /** Must hand out shared blocks, which the pool's threads then change in place. */
  allocator: Allocator;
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
const MAX_BLOCK_BYTES = 1024 * 1024;

/** One being read, one being ciphered and one being written. */
const BLOCKS_PER_THREAD = 3;

async function writeFully(file: FileHandle, block: Uint8Array, position: number): Promise<void> {
  for (let done = 0; done < block.length; ) {
    done += (await file.write(block, done, block.length - done, position + done)).bytesWritten;
  }
}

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
  const lanes: { block: Uint8Array; work?: Promise<void> }[] = [];
  let readBytes = 0;
  let writtenBytes = 0;

  const finish = async (block: Uint8Array, position: number): Promise<void> => {
    await pool.run(shiftBlock, { block, offset }, { signal });
    await writeFully(output, block, position);
    writtenBytes += block.length;
    await progress(writtenBytes);
  };

  try {
    for (let turn = 0; ; turn = (turn + 1) % count) {
      const lane = lanes[turn] ?? { block: allocator.alloc(Uint8Array, blockBytes, { zero: false }) };
      lanes[turn] = lane;
      await lane.work;
      const { bytesRead } = await input.read(lane.block, 0, blockBytes, readBytes);
      if (bytesRead === 0) break;
      lane.work = finish(lane.block.subarray(0, bytesRead), readBytes);
      // A failure is thrown when this lane's turn comes again.
      lane.work.catch(() => {});
      readBytes += bytesRead;
    }
    await Promise.all(lanes.map(({ work }) => work));
    return readBytes;
  } finally {
    // A block may be freed only once nothing reads or writes it.
    await Promise.allSettled(lanes.map(({ work }) => work));
    for (const { block } of lanes) allocator.free(block);
  }
}
