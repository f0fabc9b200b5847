import type { Allocator } from "../allocator/allocator.ts";
import type { Reservation } from "../allocator/capped/capped.ts";
import type { Charge } from "../allocator/charge.ts";
import { show } from "../common/text.ts";
import { watchAbort } from "../internal/calls/abort.ts";
import { forEachDespiteFailures } from "../internal/dispose.ts";
import { warn } from "../internal/warn.ts";
import { isError } from "../platform/kinds.ts";
import { type ArenaPool, arenaPool } from "../pool/arena.ts";
import type { ThreadPool } from "../pool/pool.ts";
import type { Exchange } from "./exchange.ts";
import { RequestArena } from "./request-arena.ts";

/** What one admitted request may use. */
export interface RequestScope<Pool extends ArenaPool | undefined = ArenaPool> extends Disposable {
  /** The whole body, in one block that the scope frees. It is empty with `readBody: false`. */
  readonly body: Buffer;
  /** An arena of `scratchBytes`. Its blocks are freed with the scope. */
  readonly allocator: Allocator;
  /** An arena over the request's `pool`, if it has one. Its tasks are cancelled when the client leaves. */
  readonly pool: Pool;
  /** Aborts when the client leaves, or is cut off, before the response is sent. */
  readonly signal: AbortSignal;
  /**
   * Cancels the tasks, refuses new work and returns at once. The memory is freed later, when the tasks have
   * stopped and the response is sent or its connection has closed. So a block of the scope is a safe reply.
   *
   * An error while it is freed becomes a process warning, and the cap still gets its bytes back.
   */
  dispose(): void;
}

/** The memory of an admitted request. */
interface Grant {
  reservation: Reservation;
  body: Buffer;
  /** Stands for the scope in a tracker's books, if the body is empty. */
  marker: Charge | undefined;
  scratchBytes: number;
}

/** Holds what a scope hands out, and frees it. The arenas are made on first use, as many handlers need neither. */
export class ScopeOwner {
  readonly #exchange: Exchange;
  readonly #parentPool: ThreadPool | undefined;
  readonly #grant: Grant;
  #arena: RequestArena | undefined;
  #pool: ArenaPool | undefined;
  #isSealed = false;
  #isReleasing = false;

  constructor(exchange: Exchange, parentPool: ThreadPool | undefined, grant: Grant) {
    this.#exchange = exchange;
    this.#parentPool = parentPool;
    this.#grant = grant;
  }

  get body(): Buffer {
    return this.#grant.body;
  }

  get allocator(): Allocator {
    if (this.#arena === undefined) {
      this.#arena = new RequestArena(this.#grant.reservation, this.#grant.scratchBytes);
      if (this.#isSealed) this.#arena.seal();
    }
    return this.#arena;
  }

  get pool(): ArenaPool | undefined {
    if (this.#pool === undefined && this.#parentPool !== undefined) {
      const pool = arenaPool(this.#parentPool, { name: "request" });
      const { signal } = this.#exchange;
      if (this.#isSealed || signal.aborted) void pool.dispose();
      else watchAbort(signal, () => void pool.dispose());
      this.#pool = pool;
    }
    return this.#pool;
  }

  /** No block of the scope is larger. */
  get maxBlockBytes(): number {
    return Math.max(this.#grant.body.length, this.#grant.scratchBytes);
  }

  /** Cancels the tasks and refuses new work. The blocks stay valid. */
  seal(): void {
    if (this.#isSealed) return;
    this.#isSealed = true;
    this.#arena?.seal();
    void this.#pool?.dispose();
  }

  /** Seals the scope, and frees its memory as soon as its tasks have stopped. */
  release(): void {
    if (this.#isReleasing) return;
    this.#isReleasing = true;
    this.seal();
    if (this.#pool === undefined) this.#free();
    else void this.#pool.dispose().then(() => this.#free());
  }

  #free(): void {
    const { reservation, body, marker } = this.#grant;
    const steps = [
      () => this.#arena?.dispose(),
      () => reservation.free(body),
      () => marker?.dispose(),
      () => reservation.dispose(),
    ];
    try {
      forEachDespiteFailures(steps, "freeing a request's memory", (step) => step());
    } catch (error) {
      // No caller is left to throw to, and one request must not end the server.
      warn(isError(error) ? error : new Error(show(error)));
    }
  }
}
