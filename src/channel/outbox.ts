// The sending half of a channel that has a bound: the sends that wait for room, and what `select` needs.
import { show } from "../common/text.ts";
import { type Waiter, WaitQueue } from "../internal/calls/wait-queue.ts";
import type { TurnKeeper } from "./inbox.ts";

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
  signal: AbortSignal | undefined,
  select?: object,
): WaitingSend<T> {
  return {
    message,
    resolve,
    reject,
    signal,
    select,
    unwatch: undefined,
    previous: undefined,
    next: undefined,
  };
}

/** What every send that need not wait returns, so that it makes no promise of its own. */
export const SENT: Promise<void> = /* @__PURE__ */ Promise.resolve();

/** The sends that wait for room, in order. Whoever shifts one settles it. */
export class WaitingSends<T> extends WaitQueue<WaitingSend<T>> {
  /** Adds a send whose signal has not aborted yet. */
  add(message: T, signal: AbortSignal | undefined): Promise<void> {
    return new Promise((resolve, reject) => this.push(waitingSend(message, resolve, reject, signal)));
  }
}

/**
 * Where `select` finds the outbox behind a queue. Other copies of the library use `Outbox` through it,
 * so that stays as it is unless the number changes.
 */
export const OUTBOX: unique symbol = Symbol.for("allokit.outbox.1");

/** The sending half of a queue, as `select` sees it. */
export interface Outbox<T> extends TurnKeeper {
  /** Set once it is closed, as an inbox's is. */
  readonly closure: { readonly error: unknown } | undefined;
  /** Whether it is open, and would take a message without a wait. */
  isAvailable(): boolean;
  /** Gives it a message, for which it must be available. */
  put(message: T): void;
  /** Adds a waiting send, when it is not available. If it is closed, the send is rejected at once. */
  join(send: WaitingSend<T>): void;
  /** Removes a waiting send. */
  leave(send: WaitingSend<T>): void;
}

/** The outbox of a queue, whichever copy of the library made it. */
export function outboxOf(subject: string, queue: unknown): Outbox<unknown> {
  const outbox = Object(queue)[OUTBOX];
  if (outbox !== undefined) return outbox;
  throw new TypeError(`${subject} must be a queueChannel itself, with no wrapper, got ${show(queue)}`);
}
