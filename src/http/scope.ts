import type { Allocator } from "../allocator/allocator.ts";
import { Arena } from "../allocator/arena.ts";
import { cappedAllocator, type Reservation } from "../allocator/capped.ts";
import { UNZEROED } from "../allocator/parts/block.ts";
import { watchAbort } from "../internal/calls/abort.ts";
import { forEachDespiteFailures } from "../internal/dispose.ts";
import { type ArenaPool, arenaPool } from "../pool/arena.ts";
import type { ThreadPool } from "../pool/pool.ts";
import type { Exchange } from "./exchange.ts";

/** What one admitted request may use. */
export interface RequestScope<Pool extends ArenaPool | undefined = ArenaPool> extends Disposable {
  /** The whole body, in a block of its own, which the scope frees. */
  readonly body: Buffer;
  /** An arena of `scratchBytes`. Its blocks end with the scope. */
  readonly allocator: Allocator;
  /** An arena over the budget's `pool`, if it has one. A client that leaves cancels its tasks. */
  readonly pool: Pool;
  /** Aborts when the connection closes before the response is sent. */
  readonly signal: AbortSignal;
  /**
   * Cancels the tasks, refuses new work and returns at once. The memory goes back when the tasks have
   * stopped and the response is sent, or its connection closed. So a block of the scope is a safe reply.
   */
  dispose(): void;
}

/** A request's arena. After `seal()` it refuses new blocks, and the old ones stay valid. */
class RequestArena extends Arena {
  seal(): void {
    this.disposed = true;
    this.enter();
  }

  /** The chunk uses up the whole reservation, so a later charge is taken out of the chunk. */
  protected override onCharge(bytes: number): { dispose(): void } {
    if (bytes === 0 || bytes > this.stats().retainedBytes) return super.onCharge(bytes);
    const block = this.alloc(Uint8Array, bytes, UNZEROED);
    return { dispose: () => this.free(block) };
  }
}

/** The memory of an admitted request, which its scope will free. */
export interface Admission {
  reservation: Reservation;
  body: Buffer;
  scratchBytes: number;
}

/** The scope of a request whose body has been read. */
export function openScope(
  exchange: Exchange,
  threads: ThreadPool | undefined,
  { reservation, body, scratchBytes }: Admission,
): RequestScope<ArenaPool | undefined> {
  const { signal } = exchange;
  // A cap of its own, so that the bytes which a chunked body did not use never become scratch memory.
  const scratch = cappedAllocator(reservation, { name: "scratchBytes", maxBytes: scratchBytes });
  // One chunk, so that none of it is lost at the end of another.
  const allocator = new RequestArena(scratch, { name: "request", chunkBytes: scratchBytes || 1 });
  const pool = threads && arenaPool(threads, { name: "request" });
  if (pool !== undefined) {
    if (signal.aborted) void pool.dispose();
    else watchAbort(signal, () => void pool.dispose());
  }

  const release = (): void => {
    const steps = [() => allocator.dispose(), () => reservation.free(body), () => reservation.dispose()];
    forEachDespiteFailures(steps, "freeing a request's memory", (step) => step());
  };
  let isDisposed = false;
  const dispose = (): void => {
    if (isDisposed) return;
    isDisposed = true;
    allocator.seal();
    void Promise.all([pool?.dispose(), exchange.finished]).then(release);
  };
  return { body, allocator, pool, signal, dispose, [Symbol.dispose]: dispose };
}
