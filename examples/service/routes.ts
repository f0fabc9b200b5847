import type { IncomingMessage, RequestListener, ServerResponse } from "node:http";
import type { BudgetExceededError } from "allokit";
import { type RequestRefusal, requestBudget } from "allokit/http";
import { cipherInPlace } from "../tasks.ts";
import type { App } from "./wiring.ts";

/** What the trackers have counted. */
export function statsOf(app: App) {
  return {
    limits: app.get("limits"),
    memory: { ...app.get("memory").stats(), ...app.get("budget").reservations() },
    pool: app.get("pool").stats(),
    audit: app.get("audit").stats(),
    peakResidentBytes: process.resourceUsage().maxRSS * 1024,
  };
}

function send(response: ServerResponse, status: number, body: Buffer | object, headers = {}): void {
  const bytes = Buffer.isBuffer(body) ? body : Buffer.from(`${JSON.stringify(body)}\n`);
  response.setHeader("content-type", bytes === body ? "application/octet-stream" : "application/json");
  response.writeHead(status, {
    ...headers,
    "content-length": bytes.length,
    "x-content-type-options": "nosniff",
  });
  const { req: request } = response;
  const end = (): void => void response.end();
  // Ending sooner could lose the answer: `server.close()` takes an ended response for a sent one, and
  // closing a socket with unread data resets it.
  response.write(bytes, () =>
    request.complete || request.headers.expect ? end() : request.on("end", end).resume(),
  );
}

/** Answers each request. A failure that is not the client's, nor a cap's, also goes to `onError`. */
export function routes(app: App, timeoutMs: number, onError: (error: unknown) => void): RequestListener {
  const admit = requestBudget({
    memory: app.get("budget"),
    pool: app.get("pool"),
    maxBodyBytes: app.get("limits").bodyBytes,
    scratchBytes: 0,
    maxWaitMs: Math.min(timeoutMs, 10_000),
    bodyTimeoutMs: timeoutMs,
    sendTimeoutMs: timeoutMs,
  });

  async function route(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const [path = ""] = String(request.url).split("?", 1);
    const allow = path === "/cipher" ? "POST" : path === "/stats" ? "GET" : undefined;
    if (!allow) return send(response, 404, { error: "there is only POST /cipher?offset=N and GET /stats" });
    if (request.method !== allow)
      return send(response, 405, { error: `${path} takes only ${allow}` }, { allow });
    if (path === "/stats") return send(response, 200, statsOf(app));
    const offset = new URLSearchParams(request.url?.slice(path.length)).getAll("offset").join();
    if (!/^\d+$/.test(offset) || Number(offset) > 255) {
      return send(response, 400, { error: "give one offset from 0 to 255, as in ?offset=3" });
    }
    using scope = await admit(request, response);
    await scope.pool.run(cipherInPlace, { block: scope.body, offset: Number(offset) });
    // The offset is the key, so it is left out.
    await app.get("audit")(
      { time: new Date().toISOString(), bytes: scope.body.length },
      { signal: scope.signal },
    );
    send(response, 200, scope.body);
  }

  return (request, response) =>
    route(request, response).catch((error: BudgetExceededError & Partial<RequestRefusal>) => {
      if (error.code === "ERR_DISPOSED" && request.socket.destroyed) return;
      const { statusCode, message, headers, code } = error;
      if (statusCode)
        return send(
          response,
          statusCode,
          { error: message.replace(/^./, (first) => first.toLowerCase()) },
          headers,
        );
      if (code === "ERR_BUDGET_EXCEEDED") {
        return send(response, 503, { error: `the ${error.budget} budget is full` }, { "retry-after": "1" });
      }
      onError(error);
      send(response, 500, { error: "the service failed; see its log" });
    });
}
