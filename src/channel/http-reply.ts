// What an HTTP channel does with a reply. A user's own `fetch` may give one with nothing but a status.
import { watchAbort } from "../internal/calls/abort.ts";
import { ignore } from "../internal/calls/calls.ts";
import { after } from "../platform/clock.ts";

/** Past either of these, a new connection is cheaper than the rest of the body. */
const MAX_DRAIN_BYTES = 1024 * 1024;
const MAX_DRAIN_MS = 250;

/** Reads the body away, since only then can its connection be used again. It never fails. */
export async function drain({ body }: Response, leftMs: number, signal?: AbortSignal): Promise<void> {
  if (typeof body?.getReader !== "function" || body.locked) return;
  const reader = body.getReader();
  const giveUp = (): void => void reader.cancel().catch(ignore);
  if (signal?.aborted) return giveUp();
  const unwatch = signal && watchAbort(signal, giveUp);
  const cancelTimer = after(Math.max(0, Math.min(leftMs, MAX_DRAIN_MS)), giveUp);
  try {
    for (let bytes = 0; bytes <= MAX_DRAIN_BYTES; ) {
      const { done, value } = await reader.read();
      if (done) return;
      bytes += value.length;
    }
    giveUp();
  } catch {
    // The status has said what became of the message.
  } finally {
    cancelTimer();
    unwatch?.();
  }
}

/** One of HTTP's three forms of date. The oldest has no zone, and `Date` would take it for local time. */
function parseDate(text: string): number {
  if (!/^[A-Z][a-z]+,? .*\d\d:\d\d:\d\d/.test(text)) return Number.NaN;
  return Date.parse(text.endsWith("GMT") ? text : `${text} GMT`);
}

/** The wait that `Retry-After` asks for. A date is read against the server's own clock, if it gave that. */
export function retryAfterMsOf({ headers }: Response): number | undefined {
  const text = headers?.get?.("retry-after");
  if (!text) return undefined;
  const waitMs = /^\d+$/.test(text)
    ? Number(text) * 1000
    : parseDate(text) - (parseDate(headers.get("date") ?? "") || Date.now());
  return Number.isFinite(waitMs) ? Math.max(0, waitMs) : undefined;
}
