import { once } from "node:events";
import { createReadStream, statSync } from "node:fs";
import { getSystemErrorMap } from "node:util";
import { createGunzip, type Gunzip } from "node:zlib";
import type { Channel } from "allokit";

const CHUNK_BYTES = 1024 * 1024;

/** How much of the input has been read. The total is 0 if it is not known, as for a pipe. */
export type Progress = { readBytes: number; totalBytes: number };

/** Node's gunzip stops in silence at a zero byte after a member, so check that only zeros are left. */
async function feed(gunzip: Gunzip, chunks: AsyncIterable<Buffer>): Promise<void> {
  let fedBytes = 0;
  for await (const chunk of chunks) {
    if (gunzip.bytesWritten === fedBytes) await new Promise((resolve) => gunzip.write(chunk, resolve));
    const unread = chunk.subarray(Math.max(0, gunzip.bytesWritten - fedBytes));
    if (unread.some(Boolean)) throw new Error("the gzip data is damaged: more data follows a zero byte");
    fedBytes += chunk.length;
  }
  gunzip.end();
}

/** The bytes of a file, or of stdin for `-`. They are unzipped if they start as gzip does. */
export async function* readInput(path: string, progress: Channel<Progress>): AsyncGenerator<Buffer> {
  const stream = path === "-" ? process.stdin : createReadStream(path, { highWaterMark: CHUNK_BYTES });
  async function* chunks(): AsyncGenerator<Buffer> {
    const totalBytes = path === "-" ? 0 : statSync(path).size;
    for await (const chunk of stream) {
      await progress({ readBytes: stream.bytesRead, totalBytes });
      yield chunk;
    }
  }
  try {
    await once(stream, "readable");
    const head: Buffer | null = stream.read();
    stream.unshift(head);
    // A pipe may bring the first byte alone.
    if (head?.[0] !== 0x1f || (head.length > 1 && head[1] !== 0x8b)) return yield* chunks();
    const gunzip = createGunzip({ chunkSize: CHUNK_BYTES });
    const feeding = feed(gunzip, chunks());
    feeding.catch((error) => gunzip.destroy(error));
    yield* gunzip;
    await feeding;
  } catch (cause) {
    const { code, errno = 0, message } = cause as NodeJS.ErrnoException;
    const gzipFault = `the gzip data is ${code === "Z_BUF_ERROR" ? "cut off" : "damaged"}: ${message}`;
    const reason = code?.startsWith("Z_") ? gzipFault : (getSystemErrorMap().get(errno)?.[1] ?? message);
    throw new Error(`cannot read ${path === "-" ? "stdin" : path}: ${reason}`, { cause });
  } finally {
    // A read of a stalled pipe may be pending, and would keep the process alive.
    stream.destroy();
  }
}
