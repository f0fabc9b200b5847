import type { OutgoingHttpHeaders } from "node:http";
import { BudgetExceededError, formatBytes, OutOfMemoryError } from "allokit";
import { wholeNumber } from "../flags.ts";
import { cipherBody } from "./cipher.ts";
import type { Exchange } from "./exchange.ts";
import { type App, REQUEST_BUDGET } from "./wiring.ts";

const RETRY_AFTER_SECONDS = 1;

/** An answer other than 200. */
class Refusal extends Error {
  readonly status: number;
  readonly headers: OutgoingHttpHeaders;

  constructor(status: number, message: string, headers: OutgoingHttpHeaders = {}) {
    super(message);
    this.status = status;
    this.headers = headers;
  }
}

function sendJson(exchange: Exchange, status: number, value: object, headers = {}): Promise<void> {
  const type = { "content-type": "application/json", "x-content-type-options": "nosniff" };
  return exchange.send(status, { ...headers, ...type }, Buffer.from(`${JSON.stringify(value)}\n`));
}

function offsetOf(query: string): number {
  const [text, ...others] = new URLSearchParams(query).getAll("offset");
  if (text === undefined || others.length > 0) throw new Refusal(400, "give one offset, as in ?offset=3");
  try {
    return wholeNumber("offset", text, 0, 255);
  } catch (error) {
    throw new Refusal(400, (error as Error).message);
  }
}

function tooLarge(app: App): Refusal {
  return new Refusal(413, `the body is over the limit of ${formatBytes(app.get("limits").bodyBytes)}`);
}

async function cipher(app: App, exchange: Exchange, query: string): Promise<void> {
  const offset = offsetOf(query);
  await using scope = app.scope({ request: exchange.request });
  const declaredBytes = scope.get("declaredBytes") ?? 0;
  if (declaredBytes > app.get("limits").bodyBytes) throw tooLarge(app);
  const resources = scope.get("resources");
  // The arena keeps what is freed, so this reserves it. Else half-read bodies could starve each other.
  resources.allocator.free(resources.allocator.alloc(Uint8Array, declaredBytes, { zero: false }));
  const block = await cipherBody(resources, { body: exchange.body(), offset, signal: exchange.signal });
  // The scope, and the block with it, must outlive the write.
  await exchange.send(200, { "content-type": "application/octet-stream" }, block);
}

/** What the trackers have counted. */
export function statsOf(app: App) {
  return {
    limits: app.get("limits"),
    memory: app.get("memory").stats(),
    pool: app.get("pool").stats(),
    audit: app.get("audit").stats(),
    peakResidentBytes: process.resourceUsage().maxRSS * 1024,
  };
}

function route(app: App, exchange: Exchange): Promise<void> {
  const { url = "", method } = exchange.request;
  const [path = ""] = url.split("?", 1);
  const allow = path === "/cipher" ? "POST" : path === "/stats" ? "GET" : undefined;
  if (allow === undefined) throw new Refusal(404, "there is only POST /cipher?offset=N and GET /stats");
  if (method !== allow) throw new Refusal(405, `${path} takes only ${allow}`, { allow });
  if (path === "/stats") return sendJson(exchange, 200, statsOf(app));
  return cipher(app, exchange, url.slice(path.length));
}

function refusalFor(app: App, error: unknown): Refusal | undefined {
  if (error instanceof Refusal) return error;
  if (!(error instanceof OutOfMemoryError || error instanceof BudgetExceededError)) return undefined;
  if (error.budget === REQUEST_BUDGET) return tooLarge(app);
  return new Refusal(503, `the ${error.budget ?? "process"} budget is full`, {
    "retry-after": String(RETRY_AFTER_SECONDS),
  });
}

/** Answers one request. A failure that is not the client's, nor a budget's, also goes to `onError`. */
export async function respond(
  app: App,
  exchange: Exchange,
  onError: (error: unknown) => void,
): Promise<void> {
  let pauseMs = 0;
  try {
    await route(app, exchange);
  } catch (error) {
    const { signal, request } = exchange;
    const isDisconnect = error === request.errored || (signal.aborted && error === signal.reason);
    const refusal = refusalFor(app, error);
    if (refusal === undefined && !isDisconnect) onError(error);
    const { status, message, headers } = refusal ?? new Refusal(500, "the service failed; see its log");
    if (!exchange.isAnswered) await sendJson(exchange, status, { error: message }, headers);
    // Discarding a body costs nearly as much as reading it. If clients that retry at once could make the
    // service do that without a break, it would have little time left for those that it has admitted.
    if (status === 503) pauseMs = RETRY_AFTER_SECONDS * 1000;
  }
  await exchange.finish(pauseMs);
}
