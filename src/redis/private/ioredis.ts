// Every use of a private or undocumented part of ioredis. See test/redis/private.test.ts.
import type { Redis } from "ioredis";

/** Replaces ioredis's ready check, which needs the right to INFO and accepts a replica. */
export function setReadyCheck(client: Redis, check: () => Promise<unknown>): void {
  Reflect.set(client, "_readyCheck", (pass: (error: null, info: object) => void) => {
    const { stream, status } = client;
    if (status !== "connect" || !stream.writable) return;
    // A client that is not ready would queue the check's command.
    client.status = "ready";
    const checking = check();
    client.status = status;
    checking.then(
      () => stream.writable && pass(null, {}),
      (error) => {
        if (stream.writable) client.emit("error", error);
        stream.destroy();
      },
    );
  });
}

/** ioredis 5 stays subscribed to Sentinels after a disconnect, and their next event would end the client. */
export function unsubscribeFromSentinels(client: Redis): void {
  const connector = Reflect.get(client, "connector");
  connector.failoverDetector?.cleanup();
  connector.failoverDetector &&= null;
}

/** The arguments of the oldest command that Redis has not answered, if there is one. */
export const oldestUnanswered = (client: Redis): unknown[] | undefined =>
  client.commandQueue.peekFront()?.command.args;
