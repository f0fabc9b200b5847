import { gunzipSync } from "node:zlib";
import { defineTask, OutOfMemoryError, type ThreadPool } from "allokit";

/** Node's own decoder, which knows nothing of limits. Any other library can stand in its place. */
export const unzip = defineTask(import.meta.url, "unzip", (bytes: Uint8Array) => gunzipSync(bytes));

/**
 * Unzips an upload, or returns the refusal if that takes too much memory. On a `processPool`, even one
 * huge allocation is stopped.
 */
export async function unzipUpload(pool: ThreadPool, upload: Uint8Array): Promise<Buffer | OutOfMemoryError> {
  try {
    return await pool.run(unzip, upload, { maxMemoryBytes: "64 MiB", timeoutMs: 30_000 });
  } catch (error) {
    if (error instanceof OutOfMemoryError) return error;
    throw error;
  }
}
