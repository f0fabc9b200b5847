// How a refusal reaches a client that is still sending. Two things stand in the way: Express answers
// only once the whole request has arrived, and closing a socket that has unread data resets it, which
// can cost the client the answer.
import type { IncomingMessage, ServerResponse } from "node:http";
import { after } from "../../platform/clock.ts";
import { awaitsContinue } from "../../platform/node-private.ts";

/** A body that ends within this time leaves its connection fit for the next request. */
const DISCARD_MS = 500;

/** How long after the answer the rest of a body is still read away. */
const LINGER_MS = 5000;

/** Resolves once the body has ended, the connection has closed, or `timeoutMs` has passed. */
function endOf(request: IncomingMessage, timeoutMs: number): Promise<void> {
  const { socket } = request;
  return new Promise((resolve) => {
    if (request.readableEnded || socket.destroyed) return resolve();
    const done = (): void => {
      cancel();
      request.off("end", done);
      socket.off("close", done);
      resolve();
    };
    const cancel = after(timeoutMs, done);
    request.on("end", done);
    socket.on("close", done);
  });
}

/** Node closes with `destroySoon`. This one ends the sending side at once, and the other when it is quiet. */
function linger(request: IncomingMessage): void {
  const { socket } = request;
  const { destroySoon } = socket;
  socket.destroySoon = () => {
    socket.end();
    void endOf(request, LINGER_MS).then(() => destroySoon.call(socket));
  };
}

/** Discards the body of a refused request, and resolves when whoever answers it will be heard. */
export async function discardBody(
  request: IncomingMessage,
  response: ServerResponse,
  { isLate }: { isLate: boolean },
): Promise<void> {
  request.resume();
  if (!isLate && !awaitsContinue(response)) await endOf(request, DISCARD_MS);
  if (request.readableEnded || request.socket.destroyed) return;
  if (!response.headersSent) response.setHeader("connection", "close");
  linger(request);
  // Express waits for the rest of the body before it answers, unless these two fields say that it has ended.
  Object.assign(request, { complete: true, readable: false });
}
