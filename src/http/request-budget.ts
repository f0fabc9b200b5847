import type { IncomingMessage, ServerResponse } from "node:http";
import type { Reservation, ReservingAllocator } from "../allocator/capped.ts";
import { captureCallSite } from "../internal/call-site.ts";
import { AllokitError, BudgetExceededError, isOutOfMemory, pointAt } from "../internal/errors.ts";
import { checkDelay, checkOptions, timeoutLimit } from "../internal/options.ts";
import { parseSize, type Size } from "../internal/size.ts";
import { show } from "../internal/text.ts";
import type { ArenaPool } from "../pool/arena.ts";
import { checkPool, type ThreadPool } from "../pool/pool.ts";
import { checkUnread, declaredLength, readBody } from "./body.ts";
import { discardBody } from "./discard.ts";
import { Exchange } from "./exchange.ts";
import { bodyTooSlow, neverFits, parentRefused, queueFull, tooLarge, waitedTooLong } from "./refusal.ts";
import { type Admission, openScope, type RequestScope } from "./scope.ts";

/** What each request may use, and how long it may take. A time may be `Infinity`. */
export interface RequestBudgetOptions {
  /** The `cappedAllocator` that all requests share. */
  memory: ReservingAllocator;
  /** The threads that all requests share. */
  pool?: ThreadPool;
  /** A larger body gets 413. A chunked one reserves this much. Default: 1 MiB. */
  maxBodyBytes?: Size;
  /** The size of the scope's arena, or a function from the bytes reserved for the body. Default: 64 KiB. */
  scratchBytes?: Size | ((bodyBytes: number) => Size);
  /** How long a request may wait for memory, before it gets 503. Default: 10 s. */
  maxWaitMs?: number;
  /** How long its body may then take, before it gets 408. Default: 30 s. */
  bodyTimeoutMs?: number;
  /** How long one write of the response may wait for the client, before it is cut off. Default: 30 s. */
  sendTimeoutMs?: number;
}

/**
 * Waits until there is memory for a request, and reads its body. It never answers the request itself.
 *
 * @throws {RequestRefusal} With the `statusCode` and `headers` to answer with. Nothing is then held.
 * @throws {TypeError} When something else has read the body.
 */
export type Admit<Pool extends ArenaPool | undefined = ArenaPool> = (
  request: IncomingMessage,
  response: ServerResponse,
) => Promise<RequestScope<Pool>>;

const OPTIONS = [
  "memory",
  "pool",
  "maxBodyBytes",
  "scratchBytes",
  "maxWaitMs",
  "bodyTimeoutMs",
  "sendTimeoutMs",
];

function settingsOf(options: RequestBudgetOptions) {
  checkOptions("requestBudget", options, OPTIONS);
  const { memory, pool, maxBodyBytes = "1 MiB", scratchBytes = "64 KiB" } = options ?? {};
  if (typeof memory?.reserve !== "function") {
    throw new TypeError(
      `requestBudget: memory must be a cappedAllocator, with any other wrapper under it, got ${show(memory)}`,
    );
  }
  if (pool !== undefined) checkPool("requestBudget: pool", pool);
  const { maxWaitMs = 10_000, bodyTimeoutMs = 30_000, sendTimeoutMs = 30_000 } = options;
  const scratchOf = (size: unknown): number => parseSize(size, "requestBudget: scratchBytes");
  const fixedBytes = typeof scratchBytes === "function" ? 0 : scratchOf(scratchBytes);
  return {
    memory,
    pool,
    maxBodyBytes: parseSize(maxBodyBytes, "requestBudget: maxBodyBytes"),
    scratchFor: (bodyBytes: number) =>
      typeof scratchBytes === "function" ? scratchOf(scratchBytes(bodyBytes)) : fixedBytes,
    maxWaitMs: checkDelay("requestBudget: maxWaitMs", maxWaitMs),
    bodyTimeoutMs: timeoutLimit("requestBudget: bodyTimeoutMs", bodyTimeoutMs),
    sendTimeoutMs: timeoutLimit("requestBudget: sendTimeoutMs", sendTimeoutMs),
  };
}

function checkExchange(request: IncomingMessage, response: ServerResponse): void {
  if (typeof request?.resume !== "function" || typeof response?.writeContinue !== "function") {
    throw new TypeError("admit: pass Node's own request and response; in Fastify, request.raw and reply.raw");
  }
  // An HTTP/2 body needs no header, so it would be mistaken for an empty one.
  if (request.httpVersionMajor > 1) throw new TypeError("admit: HTTP/2 is not supported");
}

/**
 * Gives each HTTP request its share of `memory`. A request waits its turn with its body unread, so that
 * TCP holds its client back.
 *
 * @example
 * const admit = requestBudget({ memory, pool, maxBodyBytes: "4 MiB", scratchBytes: "1 MiB" });
 * app.post("/thumbnail", async (request, response) => {
 *   using scope = await admit(request, response); // in Fastify: request.raw, reply.raw
 *   response.end(await thumbnail(scope.allocator, scope.pool, scope.body));
 * });
 */
export function requestBudget(options: RequestBudgetOptions & { pool: ThreadPool }): Admit;
export function requestBudget(options: RequestBudgetOptions): Admit<ArenaPool | undefined>;
export function requestBudget(options: RequestBudgetOptions): Admit<ArenaPool | undefined> {
  const { memory, pool, maxBodyBytes, scratchFor, maxWaitMs, bodyTimeoutMs, sendTimeoutMs } =
    settingsOf(options);

  async function reserve(exchange: Exchange, bytes: number): Promise<Reservation> {
    const { signal } = exchange;
    try {
      const granted = memory.reserve(bytes, { signal, name: "request" });
      return await exchange.withTimeout(maxWaitMs, waitedTooLong, granted);
    } catch (error) {
      signal.throwIfAborted();
      if (isOutOfMemory(error)) throw neverFits(bytes, error);
      throw error instanceof BudgetExceededError ? queueFull(error) : error;
    }
  }

  async function reserveAndRead(
    exchange: Exchange,
    request: IncomingMessage,
    response: ServerResponse,
  ): Promise<Admission> {
    const length = declaredLength(request);
    if (length !== 0) checkUnread(request);
    const maxBytes = length ?? maxBodyBytes;
    if (maxBytes > maxBodyBytes) throw tooLarge(maxBodyBytes);
    const scratchBytes = scratchFor(maxBytes);
    const reservation = await reserve(exchange, maxBytes + scratchBytes);
    try {
      const read = readBody(reservation, request, response, { length, maxBytes, signal: exchange.signal });
      return {
        reservation,
        scratchBytes,
        body: await exchange.withTimeout(bodyTimeoutMs, bodyTooSlow, read),
      };
    } catch (error) {
      reservation.dispose();
      throw isOutOfMemory(error) ? parentRefused(error) : error;
    }
  }

  return async function admit(request, response) {
    checkExchange(request, response);
    const exchange = new Exchange(request, response, sendTimeoutMs);
    try {
      return openScope(exchange, pool, await reserveAndRead(exchange, request, response));
    } catch (error) {
      if (!(error instanceof AllokitError && "statusCode" in error)) throw error;
      await discardBody(request, response, { isLate: error.statusCode === 408 });
      // Most refusals are created in a timer or an event, whose stack does not include the handler.
      pointAt(error, captureCallSite());
      throw error;
    }
  };
}
