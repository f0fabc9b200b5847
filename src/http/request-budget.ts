import type { IncomingMessage, ServerResponse } from "node:http";
import type { ArenaPool } from "../pool/arena.ts";
import type { ThreadPool } from "../pool/pool.ts";
import { Admission } from "./admission.ts";
import { admitNode } from "./node/admit.ts";
import { type AdmitOptions, type RequestBudgetOptions, settingsOf } from "./options.ts";
import type { RequestScope } from "./scope.ts";
import { admitFetch, type FetchHandler } from "./web/admit.ts";
import { HonoFields } from "./web/hono-private.ts";

/**
 * A `RequestBudget` without `fetch()` and options. It exists for compatibility: use `RequestBudget`.
 *
 * @throws {RequestRefusal} With the `statusCode` and `headers` to answer with. Nothing is then held.
 * @throws {TypeError} When something else has read the body.
 */
export type Admit<Pool extends ArenaPool | undefined = ArenaPool> = (
  request: IncomingMessage,
  response: ServerResponse,
) => Promise<RequestScope<Pool>>;

/** What `requestBudget` returns: call it with a Node request, or call its `fetch` with a web `Request`. */
export interface RequestBudget<Pool extends ArenaPool | undefined = ArenaPool> {
  /**
   * Waits until there is memory for a Node request, and reads its body. Dispose the scope when you are done.
   *
   * - It never answers the request itself. It discards a refused body, and if that ends within 500 ms, the
   *   connection stays usable. Otherwise the answer closes it, after up to 5 s more of reading. A client that sends
   *   for longer before it reads may see a reset.
   * - A waiting client's departure may show only when it is admitted, because its socket is not being read.
   * - To make a client with `Expect: 100-continue` wait for admission, give the server's `checkContinue` event the
   *   same handler as `request`.
   * - A pipelined request must not take the memory that earlier ones on its connection need. So it reserves early
   *   only if that leaves room for the largest request that is admitted on the cap, and never if a `scratchBytes`
   *   there is a function. Otherwise it waits for its turn, within `maxWaitMs`.
   *
   * @throws {RequestRefusal} With the `statusCode` and `headers` to answer with. Nothing is then held.
   * @throws {TypeError} When something else has read the body.
   */
  (request: IncomingMessage, response: ServerResponse, options?: AdmitOptions): Promise<RequestScope<Pool>>;
  /**
   * Waits until there is memory for a web `Request`, reads its body and calls `handler`. It resolves to the
   * handler's response, or to a refusal as a response. The scope ends by itself once the response has been
   * read or given up, so a streamed reply may go on using it.
   *
   * A response is given up when it is cancelled, `request.signal` aborts, or nothing reads it for `sendTimeoutMs`.
   * A stream, or a block from `respond`, reaches the server as copies of at most 256 KiB. Any other body needs no
   * scope, which then ends when the handler returns. But on Hono's Node server, the scope of a reply above about
   * 256 KiB lasts until that is sent, unless you passed a copy of the request.
   *
   * - An error that only says that the client has left becomes a 499. With `readBody: false`, so does the error of
   *   a parser whose body was cut short. On Hono's Node server that is any error once reading has begun. Elsewhere
   *   it includes a `SyntaxError`.
   * - It cannot see pipelining. Pipelined requests with large or streamed replies can fill the cap, until the first
   *   gets 503.
   * - A stream is cancelled for a HEAD request, so middleware such as Hono's `etag` finds it empty. Whether a
   *   stream that ends at once gets a `Content-Length` depends on timing.
   * - Deno, and a copy of a request on Hono's Node server, give every request a `body`. If it declares no length,
   *   this waits up to `bodyTimeoutMs` for its first byte or its end before it reserves.
   * - In HTTP/2, Deno ends the body of a client that has left as if it were whole, so with `readBody: false` a
   *   parser may get a part. Deno prints one notice about `request.signal`, unless it has
   *   `--unstable-no-legacy-abort`.
   * - Bun sends a stream in chunks, so a block over 256 KiB has no `Content-Length` there. A response whose `body`
   *   was touched, as by Hono's `cors`, counts as a stream: it loses the type and length that Bun would add, and a
   *   fetched one keeps a wrong `Content-Encoding`.
   * - Next.js has the same interface, but is untested.
   *
   * @example app.post("/echo", (c) => admit.fetch(c.req.raw, (scope) => scope.respond(scope.body)));
   * @throws {TypeError} When something else has read the body. It also rejects with what `handler` throws.
   */
  fetch(request: Request, handler: FetchHandler<Pool>, options?: AdmitOptions): Promise<Response>;
}

/**
 * Gives each HTTP request a share of one memory cap. A request that does not fit waits with its body unread,
 * so TCP slows its client down.
 *
 * @example
 * const admit = requestBudget({ memory, pool, maxBodyBytes: "4 MiB", scratchBytes: "1 MiB" });
 * app.post("/thumbnail", async (request, response) => {
 *   using scope = await admit(request, response); // in Fastify: request.raw, reply.raw
 *   response.end(await thumbnail(scope.allocator, scope.pool, scope.body));
 * });
 */
export function requestBudget(options: RequestBudgetOptions & { pool: ThreadPool }): RequestBudget;
export function requestBudget(options: RequestBudgetOptions): RequestBudget<ArenaPool | undefined>;
export function requestBudget(options: RequestBudgetOptions): RequestBudget<ArenaPool | undefined> {
  const admission = new Admission(settingsOf(options));
  const admit: RequestBudget<ArenaPool | undefined> = (request, response, options) =>
    // A handler that passes all its arguments on also passes Express's `next`.
    admitNode(admission, request, response, typeof options === "function" ? undefined : options);
  const hono = new HonoFields();
  admit.fetch = (request, handler, options) => admitFetch(admission, hono, request, handler, options);
  return admit;
}
