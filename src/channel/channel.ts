import { checkOptions, checkSignal } from "../common/options.ts";
import { findSanitizer } from "../platform/sanitizer.ts";

/** The options of a send or a receive. */
export interface SignalOptions {
  /** Aborts the call, which then rejects with the signal's reason. */
  signal?: AbortSignal | undefined;
}

/**
 * A function that sends a message. Any async function can be a channel. A function that needs to send
 * messages takes one as a parameter.
 *
 * @example const log: Channel = async (message) => console.log(message);
 */
export type Channel<T = string> = (message: T, options?: SignalOptions) => Promise<void>;

/** A source of messages. Iteration ends when it is closed and has no more messages. */
export interface Receiver<T = string> extends AsyncIterable<T> {
  /**
   * Takes the next message, and waits if there is none yet. An aborted receive takes nothing.
   *
   * @throws {ChannelClosedError} When it is closed and has no more messages.
   */
  receive(options?: SignalOptions): Promise<T>;
}

const SIGNAL_OPTIONS = ["signal"];

/** Checks the options of a send or a receive, and returns their signal. */
export function signalOf(where: string, options: SignalOptions | undefined): AbortSignal | undefined {
  if (options === undefined) return undefined;
  checkOptions(where, options, SIGNAL_OPTIONS);
  checkSignal(`${where}: signal`, options.signal);
  return options.signal;
}

/** A channel that checks its options, and rejects where `send` or the check throws. */
export function checkedChannel<T>(
  send: (message: T, signal: AbortSignal | undefined) => Promise<void>,
): Channel<T> {
  const sanitizer = findSanitizer();
  return (message, options) => {
    try {
      // Not what the message points to, which a channel may never read.
      if (sanitizer !== undefined && ArrayBuffer.isView(message)) sanitizer.checkPassed(message, "a channel");
      return send(message, signalOf("send", options));
    } catch (error) {
      return Promise.reject(error);
    }
  };
}

/** Sends with options only if there is a signal: a parent such as `console.log` would print `undefined`. */
export function forward<T>(parent: Channel<T>, message: T, signal: AbortSignal | undefined): Promise<void> {
  return signal === undefined ? parent(message) : parent(message, { signal });
}
