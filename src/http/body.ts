import type { IncomingMessage, ServerResponse } from "node:http";
import type { Allocator } from "../allocator/allocator.ts";
import { collect } from "../collections/collector.ts";
import { watchAbort } from "../internal/calls/abort.ts";
import { awaitsContinue } from "../internal/platform/node-private.ts";
import { clientLeft, tooLarge } from "./refusal.ts";

/** The length that a request declares: 0 if it has no body, and `undefined` if only reading will tell. */
export function declaredLength({ headers }: IncomingMessage): number | undefined {
  if (headers["transfer-encoding"] !== undefined) return undefined;
  const text = headers["content-length"] ?? "0";
  // Node's parser refuses a malformed length, but a middleware may have written one.
  return /^\d+$/.test(text) ? Number(text) : undefined;
}

/** Refuses a request of which bytes have been lost to another reader, or would be. */
export function checkUnread(request: IncomingMessage): void {
  if (
    request.readableDidRead ||
    request.readableEnded ||
    request.readableFlowing ||
    request.readableEncoding
  ) {
    throw new TypeError(
      "admit: something else has read the request's body, or is set to. Take body parsers off this route",
    );
  }
}

/** What to read, and how much of it. */
export interface BodyLimits {
  length: number | undefined;
  maxBytes: number;
  signal: AbortSignal;
}

/**
 * Reads the body into one block. Unlike `readAll` it can be given up while no data comes, and it leaves
 * the connection open for the refusal.
 */
export async function readBody(
  allocator: Allocator,
  request: IncomingMessage,
  response: ServerResponse,
  { length, maxBytes, signal }: BodyLimits,
): Promise<Buffer> {
  signal.throwIfAborted();
  if (length === 0) return allocator.alloc(Buffer, 0);
  checkUnread(request);
  const collector = collect(allocator, length, "admit: the body");
  try {
    if (awaitsContinue(response) && !response.headersSent) response.writeContinue();
    await forEachPiece(request, maxBytes, signal, (piece) => collector.appendSlice(piece));
    return collector.toOwnedSlice();
  } finally {
    collector.dispose();
  }
}

function forEachPiece(
  request: IncomingMessage,
  maxBytes: number,
  signal: AbortSignal,
  take: (piece: Buffer) => void,
): Promise<void> {
  return new Promise((resolve, reject) => {
    let bytes = 0;
    const stop = (): void => {
      unwatch();
      request.off("data", onData).off("end", onEnd).off("error", onError);
    };
    const fail = (error: unknown): void => {
      stop();
      reject(error);
    };
    const onData = (piece: Buffer): void => {
      bytes += piece.length;
      try {
        if (bytes > maxBytes) throw tooLarge(maxBytes);
        take(piece);
      } catch (error) {
        fail(error);
      }
    };
    const onEnd = (): void => resolve(stop());
    const onError = (): void => fail(clientLeft());
    const unwatch = watchAbort(signal, fail);
    request.on("data", onData).on("end", onEnd).on("error", onError).resume();
  });
}
