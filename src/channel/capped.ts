import {
  checkCount,
  checkDelay,
  checkFunction,
  checkNamedOptions,
  checkOptions,
  countLimit,
  type NameOption,
  sizeLimit,
} from "../common/options.ts";
import type { Size } from "../common/size.ts";
import { messageOf } from "../common/text.ts";
import { Gate } from "../internal/calls/gate.ts";
import { RateWindow } from "../internal/calls/rate.ts";
import { utf8Length } from "../platform/bytes.ts";
import { types } from "../platform/kinds.ts";
import { type Channel, checkedChannel, forward } from "./channel.ts";

/** The options of `cappedChannel`. A limit that is left out does not apply. */
export interface CappedChannelOptions<T = string> extends NameOption {
  /** The most sends that may be in progress at once. Further sends wait in order. */
  concurrency?: number | undefined;
  /** The most sends that may wait. Further sends are refused. */
  maxQueued?: number | undefined;
  /** The most messages in the channel's whole life. Further sends are refused. */
  maxMessages?: number | undefined;
  /** The most bytes in the channel's whole life. A message that would exceed it is refused. */
  maxBytes?: Size | undefined;
  /**
   * Measures a message for `maxBytes`. Default: the bytes of a string as UTF-8, of a block, or of the JSON.
   */
  sizeOf?: ((message: T) => number) | undefined;
  /** At most `messages` sends start in any period of `perMs` milliseconds. Further sends wait in order. */
  rate?: { messages: number; perMs: number } | undefined;
}

const OPTIONS = ["concurrency", "maxQueued", "maxMessages", "maxBytes", "sizeOf", "rate"];

function defaultSize(message: unknown): number {
  if (typeof message === "string") return utf8Length(message);
  if (ArrayBuffer.isView(message) || types.isAnyArrayBuffer(message)) return message.byteLength;
  try {
    return utf8Length(JSON.stringify(message) ?? "");
  } catch (cause) {
    const why = messageOf(cause);
    throw new TypeError(`cappedChannel: pass sizeOf, since this message has no JSON to measure: ${why}`, {
      cause,
    });
  }
}

function rateOf(rate: CappedChannelOptions["rate"]): RateWindow | undefined {
  if (rate === undefined) return undefined;
  checkOptions("cappedChannel: rate", rate, ["messages", "perMs"]);
  const messages = checkCount("cappedChannel: rate.messages", rate.messages, 1);
  if (!(rate.perMs > 0 && rate.perMs < Infinity)) {
    throw new RangeError(`cappedChannel: rate.perMs must be milliseconds above 0, got ${rate.perMs}`);
  }
  return new RateWindow(messages, checkDelay("cappedChannel: rate.perMs", rate.perMs));
}

/**
 * Wraps a channel to limit the number, size, rate and concurrency of its sends.
 *
 * A refused send uses up nothing. Its `BudgetExceededError` has `budget`, `limit`, `used` and `requested`.
 *
 * @example const polite = cappedChannel(send, { rate: { messages: 10, perMs: 1000 }, maxQueued: 100 });
 */
export function cappedChannel<T = string>(parent: Channel<T>, options: CappedChannelOptions<T>): Channel<T> {
  checkFunction("cappedChannel: parent", parent);
  const name = checkNamedOptions("cappedChannel", options, OPTIONS);
  const { sizeOf = defaultSize, ...limits } = options ?? {};
  checkFunction("cappedChannel: sizeOf", sizeOf);
  const maxBytes = sizeLimit("cappedChannel: maxBytes", limits.maxBytes);
  const gate = new Gate({
    name,
    isCap: true,
    noun: "message",
    concurrency: countLimit("cappedChannel: concurrency", limits.concurrency, 1),
    maxQueued: countLimit("cappedChannel: maxQueued", limits.maxQueued),
    maxCalls: countLimit("cappedChannel: maxMessages", limits.maxMessages),
    maxBytes,
    rate: rateOf(limits.rate),
  });
  return checkedChannel((message, signal) => {
    const bytes =
      maxBytes === Infinity ? 0 : checkCount("cappedChannel: sizeOf's result", sizeOf(message), 0);
    return gate.admit(signal, bytes, () => forward(parent, message, signal));
  });
}
