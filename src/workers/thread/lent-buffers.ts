import { after, type Cancel } from "../../internal/platform/clock.ts";
import { detached } from "../../internal/platform/context.ts";
import type { SharedBuffers } from "../../internal/serialize/view-codec.ts";

/** With the few more that one input can add, an id still fits a byte. */
const MAX_BUFFERS = 64;

/** A thread holds each buffer that it knows, so it is soon made to forget them. */
const KEEP_MS = 250;

/** The shared buffers that one thread has been sent, so that further views of them need no message. */
export class LentBuffers implements SharedBuffers {
  readonly #post: (shared: SharedArrayBuffer | null) => void;
  readonly #onExpiry: () => void;
  #ids = new WeakMap<SharedArrayBuffer, number>();
  #count = 0;
  #cancel: Cancel | undefined;

  constructor(post: (shared: SharedArrayBuffer | null) => void, onExpiry: () => void) {
    this.#post = post;
    this.#onExpiry = onExpiry;
  }

  idOf(buffer: SharedArrayBuffer): number {
    const known = this.#ids.get(buffer);
    if (known !== undefined) return known;
    this.#post(buffer);
    this.#ids.set(buffer, this.#count);
    this.#cancel ??= detached(() => after(KEEP_MS, this.#expire, { keepsAlive: false }));
    return this.#count++;
  }

  bufferOf(): never {
    throw new Error("A thread sends its shared buffers as parcels");
  }

  /** Call it between inputs. */
  makeRoom(): void {
    if (this.#count >= MAX_BUFFERS) this.#forget();
  }

  /** Drops the timer. */
  close(): void {
    this.#cancel?.();
  }

  readonly #expire = (): void => {
    this.#cancel = undefined;
    this.#forget();
    this.#onExpiry();
  };

  #forget(): void {
    this.#ids = new WeakMap();
    this.#count = 0;
    this.#post(null);
  }
}
