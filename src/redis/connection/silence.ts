import { clearInterval, setInterval } from "node:timers";
import type { Redis } from "ioredis";

/** How long Redis may take to accept a connection, or stay silent while it owes a reply. */
export const SILENCE_MS = 5000;

/** Time is counted in ticks, so however long this thread is busy, Redis is charged with one. */
const TICK_MS = 250;

/** The slowest link that is told from a dead one: 32 kB/s. */
const MIN_BYTES_PER_MS = 32;

/** How long the oldest unanswered command may take to reach Redis. Nothing shows how far it has got. */
function uploadMs(client: Redis): number {
  let bytes = 0;
  for (const arg of client.commandQueue.peekFront()?.command.args ?? []) {
    if (typeof arg === "string" || Buffer.isBuffer(arg)) bytes += Buffer.byteLength(arg);
  }
  return bytes / MIN_BYTES_PER_MS;
}

/**
 * Drops a connection on which Redis owes a reply and has sent nothing for `limitMs`. A large command
 * gets more time, for as long as `isReachable` finds Redis alive. Returns the way to stop watching.
 */
export function watchSilence(
  client: Redis,
  limitMs: number,
  isReachable: () => Promise<boolean>,
): () => void {
  let silentMs = 0;
  let bytesRead: number | undefined;
  const drop = (): void => {
    client.emit("error", new Error(`no answer in ${silentMs} ms`));
    client.stream?.destroy();
    silentMs = 0;
  };
  const askElsewhere = async (): Promise<void> => {
    const { stream } = client;
    const readBefore = bytesRead;
    if (!(await isReachable()) && !stream.destroyed && stream.bytesRead === readBefore) drop();
  };
  const tick = (): void => {
    const { status, stream, commandQueue } = client;
    const isConnecting = status === "connecting" || status === "connect";
    const isOwed = isConnecting || (status === "ready" && commandQueue.length > 0);
    silentMs = isOwed && stream?.bytesRead === bytesRead ? silentMs + TICK_MS : 0;
    bytesRead = stream?.bytesRead;
    if (silentMs < (isConnecting ? SILENCE_MS : limitMs)) return;
    if (isConnecting || silentMs + TICK_MS > limitMs + uploadMs(client)) drop();
    else if (silentMs % SILENCE_MS === 0) void askElsewhere();
  };
  client.on("connecting", () => {
    silentMs = 0;
    bytesRead = client.stream?.bytesRead;
  });
  const timer = setInterval(tick, TICK_MS).unref();
  return () => clearInterval(timer);
}
