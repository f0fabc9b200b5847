import type { MessagePort } from "node:worker_threads";

/** What is posted to wake the other side. */
export const WAKE_UP = 0;

/**
 * Flags that two threads share, at the start of their memory.
 *
 * A side that wants a wake-up raises its flag and then looks for work again; the other publishes work
 * and then calls `wake`. So one of the two always sees the other, and a burst costs one message.
 */
export class Flags {
  readonly #words: Int32Array;

  constructor(memory: SharedArrayBuffer) {
    this.#words = new Int32Array(memory);
  }

  /** Whether a flag is up. */
  isRaised(flag: number): boolean {
    return Atomics.load(this.#words, flag) === 1;
  }

  /** Raises or lowers a flag. */
  set(flag: number, raised: boolean): void {
    Atomics.store(this.#words, flag, raised ? 1 : 0);
  }

  /** Lowers the other side's flag and wakes it, if that flag was up. */
  wake(flag: number, port: MessagePort): void {
    if (this.isRaised(flag) && Atomics.exchange(this.#words, flag, 0) === 1) port.postMessage(WAKE_UP);
  }
}
