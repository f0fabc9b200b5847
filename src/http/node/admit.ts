import type { IncomingMessage, ServerResponse } from "node:http";
import type { ArenaPool } from "../../pool/arena.ts";
import type { Admission } from "../admission.ts";
import { type AdmitOptions, checkAdmitOptions } from "../options.ts";
import { attribute, isRefusal } from "../refusal.ts";
import type { RequestScope } from "../scope.ts";
import { discardBody } from "./discard.ts";
import { NodeExchange } from "./node-exchange.ts";

function checkArguments(request: IncomingMessage, response: ServerResponse): void {
  if (typeof request?.resume !== "function" || typeof response?.writeContinue !== "function") {
    throw new TypeError(
      "admit: pass Node's own request and response; in Fastify, request.raw and reply.raw. " +
        "For a web Request, call admit.fetch",
    );
  }
  if (request.httpVersionMajor > 1) {
    throw new TypeError("admit: HTTP/2 is not supported. Use admit.fetch, with a server such as Hono's");
  }
}

/** `admit`, for Node's request and response. */
export async function admitNode(
  admission: Admission,
  request: IncomingMessage,
  response: ServerResponse,
  options: AdmitOptions | undefined,
): Promise<RequestScope<ArenaPool | undefined>> {
  checkArguments(request, response);
  checkAdmitOptions("admit", options);
  const exchange = new NodeExchange(request, response, admission.settings.sendTimeoutMs);
  try {
    const owner = await admission.admit(exchange, options);
    const dispose = (): void => {
      owner.seal();
      void exchange.finished.then(() => owner.release());
    };
    const { body, allocator, pool } = owner;
    return { body, allocator, pool, signal: exchange.signal, dispose, [Symbol.dispose]: dispose };
  } catch (error) {
    if (!isRefusal(error)) throw error;
    await discardBody(request, response, { isLate: error.statusCode === 408 });
    throw attribute(error, options?.name);
  }
}
