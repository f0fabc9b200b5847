// What we know of Bun and Deno beyond the standard interface. Above all, their servers choose headers by where
// a body came from. If they change, the standard way is taken instead, and
// test/http/each-server.slow.test.ts fails.
import { keyOf } from "./symbol-key.ts";

const runtime = globalThis as { Bun?: { inspect(value: unknown): string }; Deno?: object };

interface DenoResponse {
  body?: { source?: unknown } | null;
  bodyDecoded?: boolean;
}

function denoField<T>(response: Response, name: string): T | undefined {
  const key = runtime.Deno && keyOf(response, name);
  return key && Reflect.get(response, key);
}

/** Whether Bun or Deno has the whole body, as it has a string or a file. Ask before reading `body`. */
export function hasWholeBody(response: Response): boolean {
  const { Bun } = runtime;
  const source =
    denoField(response, "lazy static body") ?? denoField<DenoResponse>(response, "response")?.body?.source;
  if (source !== undefined && source !== null) return !response.bodyUsed;
  if (Bun === undefined) return false;
  // Bun prints such a body last, until `body` is read. An empty one shows only as a stream that has closed.
  if (/^ {2}bodyUsed: false,\n {2}(Blob|FileRef|S3Ref)\b/m.test(Bun.inspect(response))) return true;
  return !response.bodyUsed && Bun.inspect(response.body).includes("state: 'closed'");
}

/** Whether Deno's `fetch` has decompressed the body. Its server then omits the encoding and the length. */
export function wasDecoded(response: Response): boolean {
  return denoField<DenoResponse>(response, "response")?.bodyDecoded === true;
}

/** Whether Bun's `fetch` may have done that. Only its server can tell, and only from the same body. */
export function mayBeDecoded(response: Response): boolean {
  return runtime.Bun !== undefined && response.type !== "default" && response.headers.has("content-encoding");
}

/** Whether this is Deno's error for a body whose connection has closed. The request's signal does not abort. */
export function isLostBody(error: unknown): boolean {
  const { name, message } = Object(error) as Partial<Error>;
  return name === "BadResource" && /^Cannot read (request )?body/.test(message ?? "");
}

/** Whether a server may have made the request. It may then have a `body` although its client sent none. */
export function mayBeServed(request: Request): boolean {
  // In HTTP/2, Deno gives it no `Host`.
  return request.headers.has("host") || runtime.Deno !== undefined;
}
