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
 * A function that waits until there is memory for a Node request, and reads its body. It never answers the
 * request itself.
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
   * @throws {RequestRefusal} With the `statusCode` and `headers` to answer with. Nothing is then held.
   * @throws {TypeError} When something else has read the body.
   */
  (request: IncomingMessage, response: ServerResponse, options?: AdmitOptions): Promise<RequestScope<Pool>>;
  /**
   * Waits until there is memory for a web `Request`, reads its body and calls `handler`. It resolves to the
   * handler's response, or to a refusal as a response. The scope ends by itself once the response has been
   * read or given up, so a streamed reply may go on using it.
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
