import { OVER_BLOCK_LIMIT } from "../allocator/capped/quota.ts";
import {
  AllokitError,
  BudgetExceededError,
  Cancellation,
  OutOfMemoryError,
  pointAt,
  type RefusalError,
} from "../common/errors.ts";
import { formatBytes } from "../common/size.ts";
import { plural, show } from "../common/text.ts";
import { captureCallSite } from "../platform/stack/capture.ts";

/**
 * Why a request was not admitted. Express and Fastify answer with its status and headers as they are.
 *
 * Its `code` is `ERR_OUT_OF_MEMORY` if a cap or its parent refused the bytes, `ERR_DISPOSED` for a 499, and
 * otherwise `ERR_BUDGET_EXCEEDED`.
 */
export interface RequestRefusal extends AllokitError {
  /** The status to answer with: 400, 408, 411, 413 or 503. It is 499 if the client has left. */
  readonly statusCode: number;
  /** The headers to answer with, such as `Retry-After`. */
  readonly headers: Readonly<Record<string, string>>;
}

// Frameworks send the message to the client. A cap's own message names other requests, so it goes in `cause`.

function withStatus(statusCode: number, error: AllokitError): RequestRefusal {
  const headers: Record<string, string> = statusCode === 503 ? { "retry-after": "1" } : {};
  return Object.assign(error, { statusCode, headers });
}

/** Whether admission refused the request, as opposed to failing. */
export function isRefusal(error: unknown): error is RequestRefusal {
  return error instanceof AllokitError && "statusCode" in error;
}

/** Adds the request's name to a refusal, and makes its stack start at the handler. */
export function attribute(refusal: RequestRefusal, name: string | undefined): RequestRefusal {
  if (name !== undefined) refusal.message += ` (request ${show(name)})`;
  // Most refusals are created in a timer or an event, whose stack does not include the handler.
  pointAt(refusal, captureCallSite());
  return refusal;
}

/** 411, when admission does not read the body, and so cannot count it. */
export function lengthRequired(): RequestRefusal {
  return withStatus(411, new BudgetExceededError("The request must declare its length in Content-Length"));
}

/** 400. Only a request that no HTTP parser has checked can get it. */
export function bodyTooShort(bytes: number, limit: number): RequestRefusal {
  const message = `The body ended after ${bytes} of the ${plural(limit, "byte")} that it declared`;
  return withStatus(400, new BudgetExceededError(message, { limit }));
}

/** 413, for a body past the limit. */
export function tooLarge(limit: number): RequestRefusal {
  const message = `The body is over the limit of ${formatBytes(limit)}`;
  return withStatus(413, new BudgetExceededError(message, { limit }));
}

/** 413, for a request that no wait would make room for. */
export function neverFits(bytes: number, cause: RefusalError): RequestRefusal {
  const message = `The request needs ${formatBytes(bytes)}, which is more than its whole budget`;
  return withStatus(413, new OutOfMemoryError(message, { ...cause, cause }));
}

/** 503, after the longest wait. */
export function waitedTooLong(limit: number): RequestRefusal {
  const message = `No memory came free for the request within ${limit} ms`;
  return withStatus(503, new BudgetExceededError(message, { limit }));
}

/** 503, for a full queue. */
export function queueFull(cause: RefusalError): RequestRefusal {
  const message = "Too many requests are waiting for memory";
  return withStatus(503, new BudgetExceededError(message, { ...cause, cause }));
}

/** When the cap had room, but the body's block was refused: 413 if it is over a `maxBlockBytes`, or else 503. */
export function blockRefused(cause: RefusalError): RequestRefusal {
  if (cause.limit !== undefined && OVER_BLOCK_LIMIT in cause) {
    const message = `The body is over the limit of ${formatBytes(cause.limit)}`;
    return withStatus(413, new OutOfMemoryError(message, { ...cause, cause }));
  }
  return withStatus(503, new OutOfMemoryError("There is no memory for the body now", { ...cause, cause }));
}

/** 408. */
export function bodyTooSlow(limit: number): RequestRefusal {
  return withStatus(408, new BudgetExceededError(`The body did not arrive within ${limit} ms`, { limit }));
}

/** 499, when the response is sent first, since Node then drops the body. */
export function alreadyAnswered(): RequestRefusal {
  return withStatus(499, new Cancellation("The response was sent before the body could be read"));
}

/** 499, for a client that stays connected and does not read. */
export function clientStalled(timeoutMs: number): RequestRefusal {
  return withStatus(499, new Cancellation(`Nothing read the response for ${timeoutMs} ms`));
}

/** A status below 500, so that a framework does not log it as the server's fault. */
export function clientLeft(): RequestRefusal {
  return withStatus(499, new Cancellation("The connection closed before the response was sent"));
}
