import { DeliveryError } from "../common/errors.ts";
import { checkFunction, checkOptions, timeoutLimit } from "../common/options.ts";
import { messageOf, show } from "../common/text.ts";
import { watchAbort } from "../internal/calls/abort.ts";
import { nowMs } from "../platform/clock.ts";
import { builtin } from "../platform/node.ts";
import { type Channel, checkedChannel } from "./channel.ts";
import { drain, retryAfterMsOf } from "./http-reply.ts";

/** The options of `httpChannel`. */
export interface HttpChannelOptions {
  /** Sent with each request. */
  headers?: RequestInit["headers"] | undefined;
  /**
   * How long to wait for the response's status. Node's own `fetch` waits 300 s at most, unless you pass one whose
   * undici `Agent` has `headersTimeout: 0`. Default: 30 s.
   */
  timeoutMs?: number | undefined;
  /** Used instead of the global `fetch`. */
  fetch?: ((url: string, init: RequestInit) => Promise<Response>) | undefined;
}

// No error here quotes the URL or a header, or has a cause that does: either may hold a credential.

function parseUrl(url: string | URL): URL {
  const parsed = URL.canParse(String(url)) ? new URL(url) : undefined;
  if (parsed?.protocol === "http:" || parsed?.protocol === "https:") return parsed;
  throw new TypeError("httpChannel: url must be a whole URL that starts with http:// or https://");
}

function parseHeaders(given: HttpChannelOptions["headers"]): Headers {
  try {
    return new Headers(given);
  } catch {
    throw new TypeError("httpChannel: headers has a name or a value that HTTP does not allow");
  }
}

/** `JSON.stringify` would quietly turn these into `null` or `{}`, or leave them out. */
function refuseLoss(this: unknown, key: string, value: unknown): unknown {
  const tag = Object.prototype.toString.call(value).slice(8, -1);
  const survives =
    value === undefined
      ? !Array.isArray(this)
      : ["Object", "Array", "String", "Boolean", "Null"].includes(tag) || Number.isFinite(value);
  if (survives) return value;
  throw new TypeError(`${show(key)} is ${typeof value === "number" ? value : `of type ${tag}`}`);
}

function bodyOf(message: unknown): string {
  try {
    if (message === undefined) throw new TypeError("it is undefined");
    return JSON.stringify({ message }, refuseLoss);
  } catch (cause) {
    throw new DeliveryError(`HTTP carries JSON, which this message is not: ${messageOf(cause)}`, { cause });
  }
}

function codeOf(error: unknown): string {
  const { code, cause } = Object(error) as { code?: unknown; cause?: { code?: unknown } };
  const found = cause?.code ?? code;
  return typeof found === "string" && /^[A-Z0-9_]+$/.test(found) ? found : "see the cause";
}

/**
 * Creates a channel that POSTs each message to a URL, as the JSON `{ "message": … }`.
 *
 * Any response but a 2xx is a `DeliveryError`. It follows no redirect and does not retry, although `fetch`
 * itself repeats a request once after a 421. A user and password in `url` become Basic authorization.
 *
 * - As in any JSON, `toJSON` is used and an `undefined` property is left out. A value that would turn into `null`
 *   or `{}`, such as `NaN` or a `Map`, is refused.
 * - Only the status decides, and Node's `fetch` hides that of a 407. The body is discarded so that the connection
 *   can be reused. After 1 MiB or 250 ms, the connection is closed instead.
 * - `fetch` runs in the sender's async context, so tracing works. A connection that it opens keeps that context
 *   alive.
 *
 * @example const send = httpChannel("https://example.com/mailbox", { timeoutMs: 5000 });
 */
export function httpChannel<T = string>(url: string | URL, options?: HttpChannelOptions): Channel<T> {
  checkOptions("httpChannel", options, ["headers", "timeoutMs", "fetch"]);
  const { timeoutMs = 30_000, fetch = (href, init) => globalThis.fetch(href, init) }: HttpChannelOptions =
    options ?? {};
  timeoutLimit("httpChannel: timeoutMs", timeoutMs);
  checkFunction("httpChannel: fetch", fetch);
  const target = parseUrl(url);
  const headers = parseHeaders(options?.headers);
  if (!headers.has("content-type")) headers.set("content-type", "application/json");
  if ((target.username || target.password) && !headers.has("authorization")) {
    const { unescape: percentDecode } = builtin("querystring", "A user and password in a URL");
    const credentials = Buffer.from(percentDecode(`${target.username}:${target.password}`));
    headers.set("authorization", `Basic ${credentials.toString("base64")}`);
  }
  // `fetch` refuses a URL with credentials, and quotes it.
  target.username = target.password = "";
  const failed = (why: string, details: { cause: unknown; status?: number }): DeliveryError =>
    new DeliveryError(`POST to ${target.origin} failed: ${why}`, details);

  async function post(body: string, signal: AbortSignal | undefined): Promise<Response> {
    // A signal of its own, because `fetch` leaves its listener on the one that it is given.
    const controller = new AbortController();
    const unwatch = signal && watchAbort(signal, (reason) => controller.abort(reason));
    const timeOut = (): void => controller.abort(new DOMException("The request timed out", "TimeoutError"));
    const timer = timeoutMs === Infinity ? undefined : setTimeout(timeOut, timeoutMs);
    try {
      const init = { method: "POST", headers: new Headers(headers), body, signal: controller.signal };
      return await fetch(target.href, { ...init, redirect: "manual" });
    } catch (cause) {
      signal?.throwIfAborted();
      throw failed(controller.signal.aborted ? `no answer within ${timeoutMs} ms` : codeOf(cause), { cause });
    } finally {
      clearTimeout(timer);
      unwatch?.();
    }
  }

  return checkedChannel(async (message, signal) => {
    signal?.throwIfAborted();
    const startMs = nowMs();
    const response = await post(bodyOf(message), signal);
    await drain(response, timeoutMs - (nowMs() - startMs), signal);
    const { status } = response;
    if (status >= 200 && status < 300) return;
    const why = `the server answered ${status}${status >= 300 && status < 400 ? ", and no redirect is followed" : ""}`;
    const error = failed(why, { status, cause: new Error(`HTTP status ${status}`) });
    const retryAfterMs = retryAfterMsOf(response);
    throw retryAfterMs === undefined ? error : Object.assign(error, { retryAfterMs });
  });
}
