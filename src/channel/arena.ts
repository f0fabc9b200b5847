import { checkFunction, checkNamedOptions, type NameOption } from "../common/options.ts";
import { type CallArena, CallScope } from "../internal/calls/call-scope.ts";
import { type Channel, checkedChannel } from "./channel.ts";

/** A channel whose sends can be awaited or cancelled together. */
export interface ArenaChannel<T = string> extends Channel<T>, CallArena {}

/**
 * Wraps a channel so that you can wait for its sends, or cancel them, together.
 *
 * No send outlives the arena. It cancels a send through the `signal` that it gives `parent`. If the parent
 * ignores the signal, the arena waits. A send that the arena cancels raises no unhandled rejection. Any
 * other failure outside a `join()` is an ordinary rejection.
 *
 * @example
 * await using outbox = arenaChannel(send);
 * for (const line of lines) outbox(line);
 * await outbox.join();
 */
export function arenaChannel<T = string>(parent: Channel<T>, options?: NameOption): ArenaChannel<T> {
  checkFunction("arenaChannel: parent", parent);
  const scope = new CallScope(checkNamedOptions("arenaChannel", options));
  const send = checkedChannel<T>((message, given) =>
    scope.call(given, (signal) => parent(message, { signal })),
  );
  return Object.assign(send, scope.ownerMethods());
}
