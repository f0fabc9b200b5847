// Reads the body of a handler's response.
import { ignore } from "../../internal/calls/calls.ts";
import { nextTurn } from "../../platform/clock.ts";

/** The part of a stream's reader that sending needs. */
export type Reader = Pick<ReadableStreamDefaultReader<unknown>, "read" | "cancel">;

/** Whether Node makes this body from a `FormData`. The header is not enough, as a handler may echo its client's. */
function isNodeForm({ type, headers }: Response, body: ReadableStream): boolean {
  return (
    type === "default" && /\bformdata-undici-/.test(headers.get("content-type") ?? "") && isByteStream(body)
  );
}

/** A reader of `body`, which is the body of `response`, that is safe to cancel. */
export function readerOf(response: Response, body: ReadableStream): Reader {
  if (!isNodeForm(response, body)) return body.getReader();
  const reader = body.getReader();
  // Node goes on writing a form to a cancelled stream, and the error that it gets ends the process.
  const discard = async (): Promise<void> => {
    while (!(await reader.read()).done);
  };
  return { read: () => reader.read(), cancel: discard };
}

/** Whether `body` owns its chunks, as a body that was made from a string, bytes or a `Blob` does on Node. */
export function isByteStream(body: ReadableStream): boolean {
  try {
    body.getReader({ mode: "byob" }).releaseLock();
    return true;
  } catch {
    return false;
  }
}

/** The whole of a byte stream, if that is one chunk and is there at once. Otherwise a reader from its start. */
export async function wholeOrReader(reader: Reader): Promise<Uint8Array | Reader> {
  const ahead = [reader.read(), reader.read()];
  // From Node 24 on, a `Blob` ends a turn after its last chunk.
  const late = nextTurn().then(nextTurn);
  const [first, second] = (await Promise.race([Promise.all(ahead).catch(ignore), late])) ?? [];
  if (second?.done) return (first?.value as Uint8Array | undefined) ?? new Uint8Array();
  return { read: () => ahead.shift() ?? reader.read(), cancel: (reason) => reader.cancel(reason) };
}
