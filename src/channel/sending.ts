import { checkNoOptions } from "../internal/options.ts";
import { outboxOf } from "./outbox.ts";
import type { QueueChannel } from "./queue.ts";

/** A case of `select` that sends a message. Nothing is sent unless a `select` chooses it. */
export interface Sending<T = string> {
  readonly queue: QueueChannel<T>;
  readonly message: T;
}

/**
 * Creates a case for `select` that sends a message to a queue. It is ready when `trySend` would succeed.
 *
 * @example const { index } = await select([sending(results, row), commands]);
 */
export function sending<T, M extends T = T>(queue: QueueChannel<T>, message: M, ...none: []): Sending<T> {
  checkNoOptions("sending", none, "Give the signal to select");
  outboxOf("sending: queue", queue);
  return { queue, message };
}
