import type { Redis, RedisOptions } from "ioredis";
import { ioredis } from "../peers.ts";

/** Short enough to try a second node before a first connection is given up. */
export const ASK_MS = 2000;

/** Calls `ask` with a temporary client, which makes only one attempt to connect. */
export async function askOnce<T>(
  options: RedisOptions,
  ask: (client: Redis) => Promise<T>,
  timeoutMs = ASK_MS,
): Promise<T> {
  const client = new ioredis.Redis({
    ...(options as object),
    retryStrategy: null,
    reconnectOnError: null,
    failoverDetector: false,
    enableReadyCheck: false,
    enableOfflineQueue: true,
    commandTimeout: timeoutMs,
  });
  try {
    // The event says why; the command would only learn that the connection is closed.
    return await new Promise((resolve, reject) => ask(client.on("error", reject)).then(resolve, reject));
  } finally {
    client.disconnect();
  }
}
