import { clearInterval, setInterval } from "node:timers";
import type { Redis } from "ioredis";
import { oldestUnanswered } from "../private/ioredis.ts";

/** How long Redis may take to accept a connection, or stay silent while it owes a reply. */
export const SILENCE_MS = 5000;

/** Time is counted in ticks, so a long stall of this thread counts as only one tick of silence. */
const TICK_MS = 250;

/** The slowest network that is not mistaken for a dead one: 32 kB/s. */
const MIN_BYTES_PER_MS = 32;

/** How long the oldest unanswered command may take to reach Redis. Nothing shows how far it has got. */
function uploadMs(client: Redis): number {
  let bytes = 0;
  for (const arg of oldestUnanswered(client) ?? []) {
    if (typeof arg === "string" || Buffer.isBuffer(arg)) bytes += Buffer.byteLength(arg);
  }
  return bytes / MIN_BYTES_PER_MS;
}

/**
 * Drops a connection on which Redis owes a reply and has sent nothing for `limitMs`. A large command
 * gets more time, for as long as `probe` reaches Redis. Returns a function that stops watching.
 */
export function watchSilence(client: Redis, limitMs: number, probe: () => Promise<unknown>): () => void {
  let silentMs = 0;
  let bytesRead: number | undefined;
  const drop = (): void => {
    client.emit("error", new Error(`no answer in ${silentMs} ms`));
    client.stream?.destroy();
    silentMs = 0;
  };
  const checkReachable = async (): Promise<void> => {
    const { stream } = client;
    const readBefore = bytesRead;
    await probe().catch(() => !stream.destroyed && stream.bytesRead === readBefore && drop());
  };
  const tick = (): void => {
    const { status, stream } = client;
    const isConnecting = status === "connecting" || status === "connect";
    const isWaiting = isConnecting || (status === "ready" && oldestUnanswered(client) !== undefined);
    silentMs = isWaiting && stream?.bytesRead === bytesRead ? silentMs + TICK_MS : 0;
    bytesRead = stream?.bytesRead;
    if (silentMs < (isConnecting ? SILENCE_MS : limitMs)) return;
    if (isConnecting || silentMs + TICK_MS > limitMs + uploadMs(client)) drop();
    else if (silentMs % SILENCE_MS === 0) void checkReachable();
  };
  client.on("connecting", () => {
    silentMs = 0;
    bytesRead = client.stream?.bytesRead;
  });
  const timer = setInterval(tick, TICK_MS).unref();
  return () => clearInterval(timer);
}
