import type { ReservingAllocator } from "../allocator/capped/capped.ts";
import {
  checkDelay,
  checkNamedOptions,
  checkOptions,
  checkPriority,
  timeoutLimit,
} from "../common/options.ts";
import { parseSize, type Size } from "../common/size.ts";
import { show } from "../common/text.ts";
import { checkPool, type ThreadPool } from "../pool/pool.ts";

/** What each request may use, and how long it may take. Each time may be `Infinity`. */
export interface RequestBudgetOptions {
  /** The `cappedAllocator` that all requests share. */
  memory: ReservingAllocator;
  /** The pool that all requests share. */
  pool?: ThreadPool | undefined;
  /** The largest body. A larger one gets 413. A body of undeclared length reserves this much. Default: 1 MiB. */
  maxBodyBytes?: Size | undefined;
  /** Memory to reserve besides the body: a size, or a function of the bytes reserved for the body. Default: 64 KiB. */
  scratchBytes?: Size | ((bodyBytes: number) => Size) | undefined;
  /**
   * With `false`, admission leaves the body unread, for a parser such as multer or `request.formData()`.
   * `scope.body` is then empty, and a body of undeclared length gets 411. Default: `true`.
   */
  readBody?: boolean | undefined;
  /** How long a request may wait for memory before it gets 503. Default: 10 s. */
  maxWaitMs?: number | undefined;
  /**
   * How long the whole body may take to arrive after that, before it gets 408. Default: 30 s.
   *
   * With `readBody: false`, the connection is closed then, so that the parser fails. Over HTTP/2 the client gets
   * 408. That needs `admit` or Hono's Node server. Elsewhere, set the server's own timeout.
   */
  bodyTimeoutMs?: number | undefined;
  /**
   * How long the client may take none of the response before it is cut off. A slow handler never counts. Default:
   * 30 s.
   *
   * - With `admit`, it follows the bytes that the system takes from the socket, and ends after 1 to 1.25 times
   *   this. Linux buffers a few MiB, so a client that reads less than about 2 MiB in that time may count as
   *   stalled, and a handler that writes little goes on until those are full. Windows is expected to show progress
   *   only when a whole write ends.
   * - With `admit.fetch`, it runs between the server's reads of a stream or a large block. The stream then fails,
   *   which the server may log.
   * - Another reply above about 256 KiB on Hono's Node server is timed as with `admit`. In HTTP/2 any stream's
   *   progress counts, so the reply also has a deadline of this much for each 256 KiB. On Bun and Deno such a reply
   *   is not timed, nor is a compressed `fetch` response that Bun relays.
   */
  sendTimeoutMs?: number | undefined;
}

/** The options of `admit` and `admit.fetch`, for one request. */
export interface AdmitOptions {
  /** Shown by the cap's `holders()`, and in the message of this request's refusal. Default: `"request"`. */
  name?: string | undefined;
  /** Among requests that wait for memory, a higher priority goes first. Default: 0. */
  priority?: number | undefined;
  /** The cap to reserve from, in place of the one given to `requestBudget`. It is usually a tenant's branch of that. */
  memory?: ReservingAllocator | undefined;
  /** The pool under `scope.pool`, in place of the one given to `requestBudget`. */
  pool?: ThreadPool | undefined;
}

/** The options of `requestBudget`, checked and with their defaults. */
export interface Settings extends Required<Omit<RequestBudgetOptions, "pool" | "scratchBytes">> {
  pool: ThreadPool | undefined;
  maxBodyBytes: number;
  scratchBytes: number | ((bodyBytes: number) => number);
}

const OPTIONS = [
  "memory",
  "pool",
  "maxBodyBytes",
  "scratchBytes",
  "readBody",
  "maxWaitMs",
  "bodyTimeoutMs",
  "sendTimeoutMs",
];

function checkMemory(where: string, memory: ReservingAllocator): void {
  if (typeof memory?.reserve === "function") return;
  throw new TypeError(
    `${where}: memory must be a cappedAllocator, with any other wrapper under it, got ${show(memory)}`,
  );
}

/** Checks the options of `requestBudget`. */
export function settingsOf(options: RequestBudgetOptions): Settings {
  checkOptions("requestBudget", options, OPTIONS);
  const { memory, pool, maxBodyBytes = "1 MiB", scratchBytes = "64 KiB", readBody = true } = options ?? {};
  checkMemory("requestBudget", memory);
  if (pool !== undefined) checkPool("requestBudget: pool", pool);
  if (typeof readBody !== "boolean") {
    throw new TypeError(`requestBudget: readBody must be true or false, got ${show(readBody)}`);
  }
  const { maxWaitMs = 10_000, bodyTimeoutMs = 30_000, sendTimeoutMs = 30_000 } = options;
  const scratchOf = (size: unknown): number => parseSize(size, "requestBudget: scratchBytes");
  return {
    memory,
    pool,
    readBody,
    maxBodyBytes: parseSize(maxBodyBytes, "requestBudget: maxBodyBytes"),
    scratchBytes:
      typeof scratchBytes === "function"
        ? (bodyBytes) => scratchOf(scratchBytes(bodyBytes))
        : scratchOf(scratchBytes),
    maxWaitMs: checkDelay("requestBudget: maxWaitMs", maxWaitMs),
    bodyTimeoutMs: timeoutLimit("requestBudget: bodyTimeoutMs", bodyTimeoutMs),
    sendTimeoutMs: timeoutLimit("requestBudget: sendTimeoutMs", sendTimeoutMs),
  };
}

/** Checks the options of one request. */
export function checkAdmitOptions(where: string, options: AdmitOptions | undefined): void {
  if (options === undefined) return;
  checkNamedOptions(where, options, ["priority", "memory", "pool"]);
  checkPriority(`${where}: priority`, options.priority);
  if (options.memory !== undefined) checkMemory(where, options.memory);
  if (options.pool !== undefined) checkPool(`${where}: pool`, options.pool);
}
