import type { Http2Stream } from "node:http2";
import type { Socket } from "node:net";
import { after, type Cancel } from "../../platform/clock.ts";
import { bytesSent } from "../../platform/node-private.ts";

/** With four checks, a stalled client is cut off after 1 to 1.25 times its timeout. */
const CHECKS_PER_TIMEOUT = 4;

const MAX_DELAY_MS = 2 ** 31 - 1;
const NGHTTP2_CANCEL = 8;

/** Destroys `socket` once it has had bytes to send for `timeoutMs`, and none of them has left. */
export function cutOffWhenStalled(socket: Socket, timeoutMs: number): Cancel {
  let lastSent: number | undefined;
  let stalledChecks = 0;
  const schedule = (): Cancel => after(timeoutMs / CHECKS_PER_TIMEOUT, check, { keepsAlive: false });
  const check = (): void => {
    const unsent = socket.writableLength;
    const sent = unsent > 0 ? (bytesSent(socket) ?? socket.bytesWritten - unsent) : undefined;
    stalledChecks = sent !== undefined && sent === lastSent ? stalledChecks + 1 : 0;
    lastSent = sent;
    if (stalledChecks < CHECKS_PER_TIMEOUT) cancel = schedule();
    else socket.destroy();
  };
  let cancel = schedule();
  return () => cancel();
}

/**
 * Resets an HTTP/2 stream whose reply has made no progress for `timeoutMs`. Node counts the progress of any stream
 * on the connection, so the whole reply also has a deadline of `totalMs`.
 */
export function cutOffStreamWhenStalled(stream: Http2Stream, timeoutMs: number, totalMs: number): Cancel {
  const cutOff = (): void => {
    stream.close(NGHTTP2_CANCEL);
    // The reset waits behind the reply's bytes, for ever if the client does not read its socket.
    stream.destroy();
  };
  const schedule = (delayMs: number, step: () => void): Cancel => after(delayMs, step, { keepsAlive: false });
  const startOnceWritten = (): void => {
    // Until then a middleware is at work, and the client is not to blame.
    if (stream.writableLength === 0 && !stream.writableEnded) {
      cancel = schedule(timeoutMs / CHECKS_PER_TIMEOUT, startOnceWritten);
      return;
    }
    stream.setTimeout(timeoutMs, cutOff);
    cancel = schedule(Math.min(totalMs, MAX_DELAY_MS), cutOff);
  };
  let cancel = schedule(timeoutMs / CHECKS_PER_TIMEOUT, startOnceWritten);
  return () => cancel();
}
