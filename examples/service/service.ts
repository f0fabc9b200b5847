import { once } from "node:events";
import { createServer, type RequestListener, type ServerResponse } from "node:http";
import type { AddressInfo, Socket } from "node:net";
import { routes, statsOf } from "./routes.ts";
import type { Wiring } from "./wiring.ts";

/** What `GET /stats` shows. */
export type Stats = ReturnType<typeof statsOf>;

/** `timeoutMs` bounds each wait for a client, and `stop`. `onError` hears what no client is to blame for. */
export type ServiceOptions = { port: number; timeoutMs: number; onError: (error: unknown) => void };

/** Builds and checks the wiring, then listens on loopback. If either fails, nothing is left running. */
export async function startService(wiring: Wiring, { port, timeoutMs, onError }: ServiceOptions) {
  const app = wiring.build();
  const server = createServer({
    headersTimeout: timeoutMs,
    // Longer than a wait for memory and a body together, which `admit` times itself.
    requestTimeout: 3 * timeoutMs,
    connectionsCheckingInterval: 1000,
    // So that Node stops after one read of a body that has to wait.
    highWaterMark: 16 * 1024,
  });
  Object.assign(server, { maxConnections: 1024, timeout: server.requestTimeout });
  /** Each open connection's latest response. */
  const connections = new Map<Socket, ServerResponse | undefined>();
  server.on("connection", (socket) =>
    connections.set(
      socket.on("close", () => connections.delete(socket)),
      undefined,
    ),
  );
  try {
    await app.validate();
    const respond = routes(app, timeoutMs, onError);
    const accept: RequestListener = (request, response) => {
      connections.set(request.socket, response);
      if (!server.listening) response.setHeader("connection", "close");
      respond(request, response);
    };
    await once(
      server.on("request", accept).on("checkContinue", accept).listen(port, "127.0.0.1"),
      "listening",
    );
  } catch (error) {
    await app.dispose();
    throw error;
  }
  server.on("error", onError);

  /** Finishes the open requests and resolves to the last counts. Rejects if a tracker still holds something. */
  async function stop(): Promise<Stats> {
    await using ending = app;
    const closed = once(server.close(), "close");
    for (const [socket, response] of connections) {
      if (response === undefined || response.writableFinished) socket.destroy();
      else if (response.headersSent) response.on("finish", () => server.closeIdleConnections());
      else response.setHeader("connection", "close");
    }
    const deadline = setTimeout(() => {
      onError(new Error(`cut off the connections still open after ${timeoutMs} ms: ${connections.size}`));
      server.closeAllConnections();
    }, timeoutMs);
    await closed.finally(() => clearTimeout(deadline));
    // The whole cap is free only when the last scope has ended. If it never is, the tracker says why.
    const all = app
      .get("budget")
      .reserve(app.get("limits").memoryBytes, { signal: AbortSignal.timeout(5000) });
    await all.then((room) => room.dispose(), onError);
    return statsOf(ending);
  }
  let stopped: Promise<Stats> | undefined;
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    stop: () => (stopped ??= stop()),
  };
}
