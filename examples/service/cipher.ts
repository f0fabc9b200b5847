import { type Allocator, type Channel, readAll, type ThreadPool } from "allokit";
import { cipherInPlace } from "../tasks.ts";

/** What is recorded of each body that was ciphered. The offset is the key, so it is left out. */
export interface AuditRecord {
  time: string;
  bytes: number;
}

/** What ciphering a body needs. */
export interface Resources {
  /** Must hand out shared blocks, which the pool's threads then change in place. */
  allocator: Allocator;
  pool: ThreadPool;
  audit: Channel<AuditRecord>;
}

/** One body to cipher. */
export interface Job {
  body: AsyncIterable<Uint8Array>;
  offset: number;
  signal?: AbortSignal;
}

/**
 * Reads a body, ciphers it on the pool and has it audited. The caller frees the result. It knows nothing
 * of HTTP or of the container.
 */
export async function cipherBody({ allocator, pool, audit }: Resources, job: Job): Promise<Buffer> {
  const { body, offset, signal } = job;
  const block = await readAll(allocator, body);
  try {
    await pool.run(cipherInPlace, { block, offset }, { signal });
    await audit({ time: new Date().toISOString(), bytes: block.length }, { signal });
    return block;
  } catch (error) {
    allocator.free(block);
    throw error;
  }
}
