import type { Allocator, Block } from "../../allocator/allocator.ts";
import { checkFunction } from "../../common/options.ts";
import { show } from "../../common/text.ts";
import type { ArenaPool } from "../../pool/arena.ts";
import type { Admission } from "../admission.ts";
import { type AdmitOptions, checkAdmitOptions } from "../options.ts";
import { attribute, isRefusal, type RequestRefusal } from "../refusal.ts";
import type { RequestScope, ScopeOwner } from "../scope.ts";
import { HonoExchange } from "./hono-exchange.ts";
import type { HonoFields } from "./hono-private.ts";
import { Reply } from "./reply.ts";
import { WebExchange } from "./web-exchange.ts";

/** What the handler of `admit.fetch` may use. It ends by itself, so there is no need to dispose it. */
export interface FetchScope<Pool extends ArenaPool | undefined = ArenaPool> extends RequestScope<Pool> {
  /**
   * Makes a `Response` whose body is `block`, which may be in shared memory. It sets `Content-Length`, and
   * the type defaults to `application/octet-stream`. Do not change or free the block afterwards.
   *
   * It replaces a `Content-Length` or `Transfer-Encoding` in `init`, so it can take the headers of another reply.
   * It adds no length or type to a 204 or a 304.
   *
   * Given shared memory, `new Response(block)` throws on Deno and on Node 20 and 22, and sends the numbers as text
   * on later Nodes. Only Bun's and Hono's own `Response` take it.
   */
  respond(block: Block, init?: ResponseInit): Response;
}

/** Makes the response to an admitted web request. */
export type FetchHandler<Pool extends ArenaPool | undefined> = (
  scope: FetchScope<Pool>,
) => Response | Promise<Response>;

function refusalResponse({ message, statusCode: status, headers }: RequestRefusal): Response {
  const type = { "content-type": "text/plain; charset=utf-8", "x-content-type-options": "nosniff" };
  return new Response(message, { status, headers: { ...headers, ...type } });
}

/** Its getters put off making what many handlers never use. */
class WebScope implements FetchScope<ArenaPool | undefined> {
  readonly body: Buffer;
  readonly #owner: ScopeOwner;
  readonly #reply: Reply;
  readonly respond = (block: Block, init?: ResponseInit): Response => this.#reply.respond(block, init);
  readonly dispose = (): void => this.#owner.seal();

  constructor(owner: ScopeOwner, reply: Reply) {
    this.body = owner.body;
    this.#owner = owner;
    this.#reply = reply;
  }

  get allocator(): Allocator {
    return this.#owner.allocator;
  }

  get pool(): ArenaPool | undefined {
    return this.#owner.pool;
  }

  get signal(): AbortSignal {
    return this.#reply.exchange.signal;
  }

  [Symbol.dispose](): void {
    this.dispose();
  }
}

/** `admit.fetch`. */
export async function admitFetch(
  admission: Admission,
  hono: HonoFields,
  request: Request,
  handler: FetchHandler<ArenaPool | undefined>,
  options: AdmitOptions | undefined,
): Promise<Response> {
  if (typeof request?.headers?.get !== "function" || !("signal" in request)) {
    throw new TypeError(`admit.fetch: pass a web Request (in Hono, c.req.raw), got ${show(request)}`);
  }
  checkFunction("admit.fetch: handler", handler);
  checkAdmitOptions("admit.fetch", options);
  const incoming = hono.nodeRequestOf(request);
  const exchange = incoming ? new HonoExchange(request, incoming, hono) : new WebExchange(request);
  let owner: ScopeOwner;
  try {
    owner = await admission.admit(exchange, options);
  } catch (error) {
    exchange.close();
    if (!isRefusal(error)) throw error;
    return refusalResponse(attribute(error, options?.name));
  }
  const reply = new Reply(exchange, owner, hono, admission.settings.sendTimeoutMs);
  try {
    return await reply.send(await handler(new WebScope(owner, reply)));
  } catch (error) {
    // A client that leaves is no fault of the server's, and a rejection would be logged as one.
    const abortReason = exchange.isAbort(error) ? exchange.abortReason : undefined;
    reply.end();
    if (abortReason === undefined) throw error;
    return refusalResponse(abortReason);
  }
}
