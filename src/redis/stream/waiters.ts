import { watchAbort } from "../../internal/calls/abort.ts";
import { type Linked, List } from "../../internal/list.ts";

/** A call that waits for its turn with Redis. */
export interface Waiter<P, R> extends Linked<Waiter<P, R>> {
  readonly payload: P;
  readonly signal: AbortSignal | undefined;
  /** Set while Redis has the call, which an abort cannot take back. */
  isSent: boolean;
  /** Both take it out of the queue. Call one of them, once. */
  resolve(value: R): void;
  reject(error: unknown): void;
}

/** Calls in the order that they were made. An abort takes out one that has not been sent. */
export class Waiters<P, R> extends List<Waiter<P, R>> {
  /** Adds a call to the end of the queue. */
  wait(payload: P, signal: AbortSignal | undefined): Promise<R> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const leaving =
        <V>(settle: (value: V) => void) =>
        (value: V): void => {
          unwatch?.();
          this.remove(waiter);
          settle(value);
        };
      const waiter: Waiter<P, R> = {
        payload,
        signal,
        isSent: false,
        resolve: leaving(resolve),
        reject: leaving(reject),
        previous: undefined,
        next: undefined,
      };
      const unwatch = signal && watchAbort(signal, (reason) => waiter.isSent || waiter.reject(reason));
      this.push(waiter);
    });
  }

  /** Fails every call in the queue. */
  rejectAll(error: unknown): void {
    for (const waiter of this) waiter.reject(error);
  }
}
