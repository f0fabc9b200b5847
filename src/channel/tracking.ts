import { checkFunction, checkNamedOptions, countLimit } from "../common/options.ts";
import type { LeakTracker, TrackingOptions } from "../common/tracking.ts";
import { type CallStats, CallTracker } from "../internal/calls/call-tracker.ts";
import type { AsyncEnding } from "../internal/calls/calls.ts";
import { type Channel, checkedChannel, forward } from "./channel.ts";

/** The options of `trackingChannel`. */
export interface TrackingChannelOptions extends TrackingOptions {
  /** How many of the last delivered messages `messages()` returns. Default: 0. */
  keep?: number | undefined;
}

/** The counts of a tracking channel. */
export interface TrackingChannelStats extends CallStats {
  /** How many sends were attempted, including those that failed. */
  messages: number;
}

/** A channel that counts its sends and reports leaks. Disposing it throws if a send has not settled. */
export interface TrackingChannel<T = string> extends Channel<T>, LeakTracker, AsyncEnding {
  /** The last `keep` messages that were delivered, oldest first. */
  messages(): T[];
  /** The counts so far. */
  stats(): TrackingChannelStats;
}

/**
 * Wraps a channel to count its sends and report leaks. A leak is a send that has not settled, usually
 * because of a missing `await`.
 *
 * @example await using audit = trackingChannel(send, { keep: 100 });
 */
export function trackingChannel<T = string>(
  parent: Channel<T>,
  options?: TrackingChannelOptions,
): TrackingChannel<T> {
  checkFunction("trackingChannel: parent", parent);
  checkNamedOptions("trackingChannel", options, ["stacks", "keep"]);
  const keep = options?.keep === undefined ? 0 : countLimit("trackingChannel: keep", options.keep);
  const tracker = new CallTracker("trackingChannel", "send", options);
  const ring: T[] = [];
  let delivered = 0;

  const send = checkedChannel<T>((message, signal) => {
    const start = (): Promise<void> => {
      signal?.throwIfAborted();
      return forward(parent, message, signal);
    };
    const remember = (): void => {
      ring[delivered++ % keep] = message;
    };
    return tracker.track(undefined, start, keep === 0 ? undefined : remember);
  });

  return Object.assign(send, tracker.ownerMethods(), {
    messages: () => [...ring.slice(delivered % keep), ...ring.slice(0, delivered % keep)],
    stats: () => ({ messages: tracker.attempts, ...tracker.stats() }),
  });
}
