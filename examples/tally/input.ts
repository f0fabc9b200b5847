import { type FileHandle, open } from "node:fs/promises";
import { pipeline } from "node:stream";
import { getSystemErrorMap } from "node:util";
import { createGunzip } from "node:zlib";
import type { Channel } from "allokit";

const CHUNK_BYTES = 256 * 1024;

/** How much of the input has been read. The total is 0 if it is not known, as for a pipe. */
export interface Progress {
  readBytes: number;
  totalBytes: number;
}

/** Reads into two buffers in turn: one is being filled while the other is in use, and neither becomes garbage. */
async function* fileChunks(file: FileHandle): AsyncGenerator<Buffer> {
  const buffers = [Buffer.allocUnsafe(CHUNK_BYTES), Buffer.allocUnsafe(CHUNK_BYTES)] as const;
  let reading = file.read(buffers[0], 0, CHUNK_BYTES, null);
  for (;;) {
    const { buffer, bytesRead } = await reading;
    if (bytesRead === 0) return;
    reading = file.read(buffers[buffer === buffers[0] ? 1 : 0], 0, CHUNK_BYTES, null);
    // It may fail before it is awaited, or never be awaited.
    reading.catch(() => {});
    yield buffer.subarray(0, bytesRead);
  }
}

/** Each chunk is valid until the next is asked for. */
async function* chunksOf(path: string, progress: Channel<Progress>): AsyncGenerator<Buffer> {
  let readBytes = 0;
  try {
    await using file = path === "-" ? undefined : await open(path);
    const totalBytes = (await file?.stat())?.size ?? 0;
    for await (const chunk of file === undefined ? process.stdin : fileChunks(file)) {
      readBytes += chunk.length;
      await progress({ readBytes, totalBytes });
      yield chunk;
    }
  } catch (cause) {
    const { errno = 0, message } = cause as NodeJS.ErrnoException;
    throw new Error(`cannot read ${path}: ${getSystemErrorMap().get(errno)?.[1] ?? message}`, { cause });
  }
}

async function* copies(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  for await (const chunk of chunks) yield Buffer.from(chunk);
}

async function* gunzipped(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  try {
    // A failure of either stage comes out of the loop, so the callback has nothing to do.
    // The stream reads ahead, so it needs chunks that stay valid.
    yield* pipeline(copies(chunks), createGunzip({ chunkSize: CHUNK_BYTES }), () => {});
  } catch (cause) {
    const { code, message } = cause as NodeJS.ErrnoException;
    if (!code?.startsWith("Z_")) throw cause;
    throw new Error(`the gzip data is ${code === "Z_BUF_ERROR" ? "cut off" : "damaged"}: ${message}`, {
      cause,
    });
  }
}

/** The bytes of a file, or of stdin for `-`. They are unzipped if they start as gzip does. */
export async function* readInput(path: string, progress: Channel<Progress>): AsyncGenerator<Buffer> {
  const chunks = chunksOf(path, progress);
  try {
    // A pipe may bring the two bytes that tell one at a time.
    let head = Buffer.alloc(0);
    while (head.length < 2) {
      const next = await chunks.next();
      if (next.done) break;
      head = Buffer.concat([head, next.value]);
    }
    const all = (async function* () {
      yield head;
      yield* chunks;
    })();
    yield* head[0] === 0x1f && head[1] === 0x8b ? gunzipped(all) : all;
  } finally {
    // A read of a stalled pipe may be pending, and would keep the process alive.
    if (path === "-") process.stdin.destroy();
    await chunks.return(undefined);
  }
}
