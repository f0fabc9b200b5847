// Admission is the same for every kind of request: check the length, reserve the memory, read the body.
import { quotaOf, type Reservation, type ReservingAllocator } from "../allocator/capped/capped.ts";
import { type Charge, chargeThrough } from "../allocator/charge.ts";
import { collect } from "../collections/collector.ts";
import { BudgetExceededError, isOutOfMemory } from "../common/errors.ts";
import { AttachedFields } from "../internal/attached-fields.ts";
import type { Exchange } from "./exchange.ts";
import type { AdmitOptions, Settings } from "./options.ts";
import {
  blockRefused,
  bodyTooShort,
  bodyTooSlow,
  lengthRequired,
  neverFits,
  queueFull,
  tooLarge,
  waitedTooLong,
} from "./refusal.ts";
import { ScopeOwner } from "./scope.ts";

/** Keeps on a cap, or on the root of its branches, the size of the largest request that is admitted there. */
class LargestRequest extends AttachedFields {
  #bytes = 0;

  /** Counts a request of `bytes`, and returns the largest. */
  static raise(memory: ReservingAllocator, bytes: number): number {
    const root = quotaOf(memory)?.root ?? memory;
    const largest = #bytes in root ? root : new LargestRequest(root);
    largest.#bytes = Math.max(largest.#bytes, bytes);
    return largest.#bytes;
  }
}

/** What a cap of the user's own seems to have for a new reservation. */
function statedSpareBytes(memory: ReservingAllocator): number {
  return memory.reservations().waiting > 0 ? -1 : memory.stats().remainingBytes;
}

/** Admits the requests of one `requestBudget`. */
export class Admission {
  readonly settings: Settings;
  readonly #largestBytes: number;

  constructor(settings: Settings) {
    this.settings = settings;
    const { memory, maxBodyBytes, scratchBytes } = settings;
    // A function may give any size.
    this.#largestBytes = typeof scratchBytes === "number" ? maxBodyBytes + scratchBytes : Infinity;
    LargestRequest.raise(memory, this.#largestBytes);
  }

  /** Waits for memory and reads the body. If it rejects, nothing is held. */
  async admit(exchange: Exchange, options: AdmitOptions | undefined): Promise<ScopeOwner> {
    const { maxBodyBytes, scratchBytes: scratch, readBody, bodyTimeoutMs } = this.settings;
    const { memory = this.settings.memory, pool = this.settings.pool } = options ?? {};
    let length = exchange.declaredLength();
    if (typeof length === "object") length = await exchange.withTimeout(bodyTimeoutMs, bodyTooSlow, length);
    if (length !== undefined && length > maxBodyBytes) throw tooLarge(maxBodyBytes);
    if (length === undefined && !readBody) throw lengthRequired();
    const bodyBytes = length ?? maxBodyBytes;
    const scratchBytes = typeof scratch === "number" ? scratch : scratch(bodyBytes);
    const isRead = readBody && length !== 0;
    let marker: Charge | undefined;
    let reservation: Reservation | undefined;
    try {
      // A tracker knows a scope by its body. One with no body gets an empty charge, so that it too can be
      // reported as a leak. It is made before the wait, while the handler's line is on the stack.
      if (!isRead) marker = chargeThrough(memory, 0);
      reservation = await this.#reserve(exchange, memory, bodyBytes + scratchBytes, options);
      exchange.throwIfAborted();
      const body = isRead ? await this.#read(exchange, reservation, length) : reservation.alloc(Buffer, 0);
      if (body.length === 0) marker ??= chargeThrough(memory, 0);
      if (!readBody && length) exchange.leaveBody?.(bodyTimeoutMs);
      return new ScopeOwner(exchange, pool, { reservation, body, marker, scratchBytes });
    } catch (error) {
      reservation?.dispose();
      marker?.dispose();
      throw isOutOfMemory(error) && !("statusCode" in error) ? blockRefused(error) : error;
    }
  }

  async #reserve(
    exchange: Exchange,
    memory: ReservingAllocator,
    bytes: number,
    options: AdmitOptions | undefined,
  ): Promise<Reservation> {
    const { maxWaitMs } = this.settings;
    const { name = "request", priority } = options ?? {};
    const reserve = (signal: AbortSignal | undefined): Promise<Reservation> =>
      memory.reserve(bytes, priority === undefined ? { name, signal } : { name, signal, priority });
    exchange.throwIfAborted();
    const quota = quotaOf(memory);
    const spareBytes = (quota?.queue.spare ?? statedSpareBytes(memory)) - bytes;
    // A pipelined request keeps its memory until those before it are answered, and they may not have theirs
    // yet. So it goes ahead of them only if that leaves room for any one of them.
    const turn =
      spareBytes < LargestRequest.raise(memory, this.#largestBytes) ? exchange.turnToRespond?.() : undefined;
    try {
      // Any other cap may stand for a branch, whose figures do not show that its parent is full.
      if (quota !== undefined && turn === undefined && spareBytes >= 0) return await reserve(undefined);
      const { signal } = exchange;
      const granted = turn === undefined ? reserve(signal) : turn.then(() => reserve(signal));
      return await exchange.withTimeout(maxWaitMs, waitedTooLong, granted);
    } catch (error) {
      exchange.throwIfAborted();
      if (isOutOfMemory(error)) throw neverFits(bytes, error);
      throw error instanceof BudgetExceededError ? queueFull(error) : error;
    }
  }

  async #read(exchange: Exchange, reservation: Reservation, length: number | undefined): Promise<Buffer> {
    const { maxBodyBytes, bodyTimeoutMs } = this.settings;
    const maxBytes = length ?? maxBodyBytes;
    const collector = collect(reservation, length, "admit: the body");
    let bytes = 0;
    const onPiece = (piece: Uint8Array): void => {
      bytes += piece.length;
      if (bytes > maxBytes) throw tooLarge(maxBytes);
      collector.appendSlice(piece);
    };
    try {
      const arrived = length === undefined ? undefined : exchange.readArrived?.(length);
      if (arrived !== undefined) onPiece(arrived);
      else await exchange.withTimeout(bodyTimeoutMs, bodyTooSlow, exchange.readBody(onPiece));
      if (length !== undefined && bytes < length) throw bodyTooShort(bytes, length);
      return collector.toOwnedSlice();
    } finally {
      collector.dispose();
    }
  }
}
