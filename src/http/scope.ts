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

/** An arena whose blocks can outlast its last allocation. */
class Scratch extends Arena {
  seal(): void {
    this.disposed = true;
    this.enter();
  }

  /** The chunk is all that the reservation has, so once that is taken a charge comes out of it. */
  protected override onCharge(bytes: number): { dispose(): void } {
    if (bytes === 0 || bytes > this.stats().retainedBytes) return super.onCharge(bytes);
    const block = this.alloc(Uint8Array, bytes, UNZEROED);
    return { dispose: () => this.free(block) };
  }
}

/** What a scope takes over. */
export interface Admission {
  room: Reservation;
  body: Buffer;
  scratchBytes: number;
}

/** The scope of a request whose body has been read. */
export function openScope(
  exchange: Exchange,
  threads: ThreadPool | undefined,
  { room, body, scratchBytes }: Admission,
): RequestScope<ArenaPool | undefined> {
  const { signal } = exchange;
  // Capped apart, or what a chunked body left of its room would be scratch memory on some requests only.
  const scratch = cappedAllocator(room, { name: "scratchBytes", maxBytes: scratchBytes });
  // One chunk, so that none of it is lost at the end of another.
  const allocator = new Scratch(scratch, { name: "request", chunkBytes: scratchBytes || 1 });
  const pool = threads && arenaPool(threads, { name: "request" });
  if (pool !== undefined) {
    if (signal.aborted) void pool.dispose();
    else watchAbort(signal, () => void pool.dispose());
  }

  const release = (): void => {
    const steps = [() => allocator.dispose(), () => room.free(body), () => room.dispose()];
    forEachDespiteFailures(steps, "freeing a request's memory", (step) => step());
  };
  let isDisposed = false;
  const dispose = (): void => {
    if (isDisposed) return;
    isDisposed = true;
    allocator.seal();
    void Promise.all([pool?.dispose(), exchange.over]).then(release);
  };
  return { body, allocator, pool, signal, dispose, [Symbol.dispose]: dispose };
}
