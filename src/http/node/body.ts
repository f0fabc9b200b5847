// A body that arrives as a Node stream. Hono's Node server has such a stream behind each web request too.
import type { IncomingMessage } from "node:http";
import type { Http2ServerRequest } from "node:http2";
import { ignore } from "../../internal/calls/calls.ts";
import { after, type Cancel } from "../../platform/clock.ts";
import type { Exchange, PieceHandler } from "../exchange.ts";
import { bodyTooSlow, clientLeft, type RequestRefusal } from "../refusal.ts";

/** The HTTP/2 stream of a request, or `undefined` in HTTP/1. */
export function http2StreamOf(request: IncomingMessage): Http2ServerRequest["stream"] | undefined {
  return request.httpVersionMajor > 1 ? (request as unknown as Http2ServerRequest).stream : undefined;
}

/** Whether something has taken bytes of the body, or is set to. */
export function hasOtherReader(request: IncomingMessage): boolean {
  const { readableDidRead, readableEnded, readableFlowing, readableEncoding } = request;
  return readableDidRead || readableEnded || readableFlowing === true || Boolean(readableEncoding);
}

/** Calls `listener` when the connection closes. Node does not tell a request that is pipelined or answered. */
export function onDisconnect(request: IncomingMessage, listener: () => void): Cancel {
  const connection = http2StreamOf(request) ?? request.socket;
  // A client may pipeline any number of requests.
  if (connection.listenerCount("close") === connection.getMaxListeners()) connection.setMaxListeners(0);
  connection.on("close", listener);
  return () => void connection.off("close", listener);
}

/** Passes the body to `onPiece`. Unlike `readAll`, it stops at once on an abort and keeps the connection. */
export function readPieces(
  exchange: Exchange,
  request: IncomingMessage,
  onPiece: PieceHandler,
): Promise<void> {
  return new Promise((resolve, reject) => {
    const stop = (): void => {
      unwatch();
      request.off("data", onData).off("end", onEnd).off("error", onLost);
    };
    const fail = (error: unknown): void => {
      stop();
      reject(error);
    };
    const onData = (piece: Buffer): void => {
      try {
        onPiece(piece);
      } catch (error) {
        fail(error);
      }
    };
    // An HTTP/2 stream that was reset ends as if its body were whole.
    const onEnd = (): void => (request.aborted ? onLost() : resolve(stop()));
    const onLost = (): void => exchange.abort(clientLeft());
    const unwatch = onDisconnect(request, onLost);
    request.on("data", onData).on("end", onEnd).on("error", onLost).resume();
    exchange.interruptWith(fail);
  });
}

/** Watches a body that the handler's parser reads. If it is late or lost, an error on the request stops that. */
export function watchBody(exchange: Exchange, request: IncomingMessage, timeoutMs: number): Cancel {
  if (request.complete) return ignore;
  const stop = (): void => {
    cancelTimer();
    unwatch();
    request.off("end", stop);
  };
  const fail = (reason: RequestRefusal): void => {
    stop();
    if (request.complete || http2StreamOf(request)?.state.remoteClose) return;
    exchange.abort(reason);
    request.on("error", ignore).destroy(reason);
  };
  const cancelTimer = after(timeoutMs, () => fail(bodyTooSlow(timeoutMs)), { keepsAlive: false });
  const unwatch = onDisconnect(request, () => fail(clientLeft()));
  request.on("end", stop);
  return stop;
}
