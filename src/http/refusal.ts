import {
  type AllokitError,
  BudgetExceededError,
  Cancellation,
  OutOfMemoryError,
  type RefusalError,
} from "../internal/errors.ts";
import { formatBytes } from "../internal/size.ts";

/** Why a request was not admitted. Express and Fastify answer with its status and headers as they are. */
export interface RequestRefusal extends AllokitError {
  /** 413, 503 or 408; or 499, which nobody receives, if the client has left. */
  readonly statusCode: number;
  readonly headers: Readonly<Record<string, string>>;
}

// Frameworks send the message to the client. A cap's own message names other requests, so it goes in `cause`.

function withStatus(statusCode: number, error: AllokitError): RequestRefusal {
  const headers: Record<string, string> = statusCode === 503 ? { "retry-after": "1" } : {};
  return Object.assign(error, { statusCode, headers });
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

/** 503, when the cap had room but its parent allocator refused. */
export function parentRefused(cause: RefusalError): RequestRefusal {
  return withStatus(503, new OutOfMemoryError("There is no memory for the body now", { ...cause, cause }));
}

/** 408. */
export function bodyTooSlow(limit: number): RequestRefusal {
  return withStatus(408, new BudgetExceededError(`The body did not arrive within ${limit} ms`, { limit }));
}

/** A status below 500, so that a framework does not log it as the server's fault. */
export function clientLeft(): RequestRefusal {
  return withStatus(499, new Cancellation("The connection closed before the response was sent"));
}
