import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo, Socket } from "node:net";
import { Exchange } from "./exchange.ts";

/** How to listen. */
export interface ServerOptions {
  /** On 127.0.0.1; 0 takes a free one. */
  port: number;
  /** How long a request may take to arrive, a connection may be silent, and closing may wait. */
  timeoutMs: number;
  /** Is told of each failure that no client is to blame for. */
  onError: (error: unknown) => void;
}

/** A listening server. */
export interface Server {
  url: string;
  /** Stops listening, finishes the open requests, and cuts off those that are left after `timeoutMs`. */
  close(): Promise<void>;
}

const HOST = "127.0.0.1";
const MAX_CONNECTIONS = 1024;

/** Listens on loopback, and calls `handle` for each request. */
export async function listen(
  { port, timeoutMs, onError }: ServerOptions,
  handle: (exchange: Exchange) => Promise<void>,
): Promise<Server> {
  // By socket, because on Node 20 a pipelined response is never told that its connection has closed.
  const connections = new Map<Socket, Set<Exchange>>();
  const handling = new Set<Promise<void>>();
  let isClosing = false;

  const windDown = (socket: Socket, open: Set<Exchange>): void => {
    if (open.size === 0) socket.destroy();
    else if (open.size === 1) for (const exchange of open) exchange.markAsLast();
  };

  const accept = (request: IncomingMessage, response: ServerResponse, awaitsContinue = false): void => {
    const { socket } = request;
    const open = connections.get(socket);
    if (open === undefined) return;
    const exchange = new Exchange(request, response, awaitsContinue);
    open.add(exchange);
    if (isClosing) exchange.markAsLast();
    const handled: Promise<void> = handle(exchange)
      .catch((error: unknown) => {
        socket.destroy();
        onError(error);
      })
      .finally(() => {
        handling.delete(handled);
        open.delete(exchange);
        if (isClosing) windDown(socket, open);
      });
    handling.add(handled);
  };

  const server = createServer({
    requestTimeout: timeoutMs,
    headersTimeout: timeoutMs,
    connectionsCheckingInterval: Math.min(timeoutMs, 1000),
  });
  server.maxConnections = MAX_CONNECTIONS;
  server.timeout = timeoutMs;
  server.on("request", accept);
  server.on("checkContinue", (request, response) => accept(request, response, true));
  server.on("connection", (socket) => {
    const open = new Set<Exchange>();
    connections.set(socket, open);
    socket.once("close", () => {
      connections.delete(socket);
      for (const exchange of open) exchange.abandon();
    });
  });
  await once(server.listen(port, HOST), "listening");
  server.on("error", onError);

  return {
    url: `http://${HOST}:${(server.address() as AddressInfo).port}`,
    async close() {
      isClosing = true;
      const closed = new Promise((resolve) => server.close(resolve));
      for (const [socket, open] of connections) windDown(socket, open);
      const deadline = setTimeout(() => {
        for (const socket of connections.keys()) socket.destroy();
        onError(new Error(`cut off the requests still open after ${timeoutMs} ms: ${handling.size}`));
      }, timeoutMs);
      await closed;
      await Promise.all(handling);
      clearTimeout(deadline);
    },
  };
}
