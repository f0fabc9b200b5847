import { show } from "../internal/text.ts";
import type { TurnKeeper } from "./turns.ts";
import type { WaitingSend } from "./waiting-sends.ts";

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
