import { watchAbort } from "../internal/calls/abort.ts";
import { type Linked, List } from "../internal/list.ts";

/** A send that waits for room. */
export interface WaitingSend<T> extends Linked<WaitingSend<T>> {
  readonly message: T;
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
  unwatch: (() => void) | undefined;
}

/** A send that is not yet in line. */
export function waitingSend<T>(
  message: T,
  resolve: () => void,
  reject: (error: unknown) => void,
): WaitingSend<T> {
  return { message, resolve, reject, unwatch: undefined, previous: undefined, next: undefined };
}

/** What every send that need not wait returns, so that it makes no promise of its own. */
export const SENT: Promise<void> = /* @__PURE__ */ Promise.resolve();

/** The sends that wait for room, in order. A send is either aborted or shifted, never both. */
export class WaitingSends<T> {
  readonly #sends = new List<WaitingSend<T>>();
  readonly #onAbort: (() => void) | undefined;

  constructor(onAbort?: () => void) {
    this.#onAbort = onAbort;
  }

  /** How many wait. */
  get length(): number {
    return this.#sends.length;
  }

  /** Adds a send, whose signal has not yet aborted. */
  add(message: T, signal: AbortSignal | undefined): Promise<void> {
    return new Promise((resolve, reject) => {
      const send = waitingSend(message, resolve, reject);
      this.#sends.push(send);
      if (signal === undefined) return;
      send.unwatch = watchAbort(signal, (reason) => {
        this.#sends.remove(send);
        reject(reason);
        this.#onAbort?.();
      });
    });
  }

  /** Adds a send that its maker will `remove` if it gives up. */
  push(send: WaitingSend<T>): void {
    this.#sends.push(send);
  }

  /** Takes out a send that was pushed. */
  remove(send: WaitingSend<T>): void {
    this.#sends.remove(send);
  }

  /** Takes the oldest send, of which there must be one, for the caller to settle. */
  shift(): WaitingSend<T> {
    const send = this.#sends.shift() as WaitingSend<T>;
    send.unwatch?.();
    return send;
  }

  /** Rejects every send. */
  rejectAll(error: unknown): void {
    while (this.length > 0) this.shift().reject(error);
  }
}
