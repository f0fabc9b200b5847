import { type Waiter, WaitQueue } from "../internal/calls/wait-queue.ts";

/** A send that waits for room. */
export interface WaitingSend<T> extends Waiter<WaitingSend<T>> {
  readonly message: T;
  readonly resolve: () => void;
  readonly reject: (error: unknown) => void;
}

/** A send that is not in a queue yet. */
export function waitingSend<T>(
  message: T,
  resolve: () => void,
  reject: (error: unknown) => void,
  signal?: AbortSignal,
): WaitingSend<T> {
  return { message, resolve, reject, signal, unwatch: undefined, previous: undefined, next: undefined };
}

/** What every send that need not wait returns, so that it makes no promise of its own. */
export const SENT: Promise<void> = /* @__PURE__ */ Promise.resolve();

/** The sends that wait for room, in order. Whoever shifts one settles it. */
export class WaitingSends<T> extends WaitQueue<WaitingSend<T>> {
  /** Adds a send whose signal has not aborted yet. */
  add(message: T, signal: AbortSignal | undefined): Promise<void> {
    return new Promise((resolve, reject) => this.push(waitingSend(message, resolve, reject, signal)));
  }

  /** Rejects every send. */
  rejectAll(error: unknown): void {
    while (this.length > 0) this.shift()?.reject(error);
  }
}
