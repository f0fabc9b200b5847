import { countSent, type Peer, removePeer } from "../../internal/serialize/shared-garbage.ts";
import type { SharedBuffers } from "../../internal/serialize/view-codec.ts";
import { after, type Cancel } from "../../platform/clock.ts";
import { detached } from "../../platform/context.ts";
import type { PoolMessage } from "./protocol.ts";

/** One input can add a few more than this, and an id must still fit in a byte. */
const MAX_BUFFERS = 64;

/** A thread keeps each lent buffer alive, so it is told to forget them after this long. */
const KEEP_MS = 250;

/** The shared buffers that one thread has been sent. A further view of one crosses as an id, with no message. */
export class LentBuffers implements SharedBuffers {
  readonly #post: (message: PoolMessage) => void;
  readonly #wakeIfIdle: () => void;
  #ids = new WeakMap<SharedArrayBuffer, number>();
  #count = 0;
  #cancel: Cancel | undefined;

  constructor(post: (message: PoolMessage) => void, wakeIfIdle: () => void) {
    this.#post = post;
    this.#wakeIfIdle = wakeIfIdle;
  }

  /** Asks the thread to forget the buffers and to collect garbage. It waits, since an input may be half written. */
  readonly peer: Peer = (bytes) =>
    void Promise.resolve().then(() => {
      this.#forget(bytes);
      this.#wakeIfIdle();
    });

  idOf(buffer: SharedArrayBuffer): number {
    const known = this.#ids.get(buffer);
    if (known !== undefined) return known;
    this.#post({ lend: buffer });
    countSent([buffer], this.peer);
    this.#ids.set(buffer, this.#count);
    this.#cancel ??= detached(() => after(KEEP_MS, this.#expire, { keepsAlive: false }));
    return this.#count++;
  }

  bufferOf(): never {
    throw new Error("A thread sends its shared buffers as parcels");
  }

  /** Makes sure that there are enough ids for one more input. */
  makeRoom(): void {
    if (this.#count >= MAX_BUFFERS) this.#forget();
  }

  /** Call it when the thread has ended. */
  close(): void {
    this.#cancel?.();
    removePeer(this.peer);
  }

  readonly #expire = (): void => {
    this.#cancel = undefined;
    this.#forget();
    this.#wakeIfIdle();
  };

  #forget(garbageBytes = 0): void {
    this.#ids = new WeakMap();
    this.#count = 0;
    this.#post({ garbageBytes });
  }
}
