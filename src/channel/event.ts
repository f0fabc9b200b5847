import { DeliveryError } from "../common/errors.ts";
import { checkNoOptions } from "../common/options.ts";
import { messageOf, show } from "../common/text.ts";
import { type Channel, checkedChannel } from "./channel.ts";
import { SENT } from "./outbox.ts";

/** An `EventEmitter`, an `EventTarget`, or any object with an `emit` or `dispatchEvent` method. */
export type EventBus =
  { emit(eventName: never, message: never): unknown } | Pick<EventTarget, "dispatchEvent">;

// A global in every Node that is supported, which the types of Node 20 leave out.
declare const CustomEvent: typeof Event;

function emitterFor(bus: EventBus, eventName: string | symbol): (message: unknown) => unknown {
  const { emit, dispatchEvent } = Object(bus) as Record<string, unknown>;
  if (typeof emit !== "function" && typeof dispatchEvent !== "function") {
    throw new TypeError(`eventChannel: bus must be an EventEmitter or an EventTarget, got ${show(bus)}`);
  }
  if (typeof eventName !== "string" && (typeof eventName !== "symbol" || !("emit" in bus))) {
    throw new TypeError(`eventChannel: eventName must be a string, got ${show(eventName)}`);
  }
  if ("emit" in bus) return (message) => bus.emit(eventName as never, message as never);
  // Not through the constructor, which would turn `undefined` into `null`.
  return (value) =>
    bus.dispatchEvent(Object.defineProperty(new CustomEvent(eventName as string), "detail", { value }));
}

/**
 * Creates a channel that emits each message as an event.
 *
 * On an `EventEmitter`, the message is the argument, and a listener that throws makes the send reject with a
 * `DeliveryError`. On an `EventTarget`, it is the `detail` of a `CustomEvent`.
 *
 * @example const notify = eventChannel(emitter, "notice");
 */
export function eventChannel<T = string>(bus: EventBus, eventName: string | symbol, ...none: []): Channel<T> {
  checkNoOptions("eventChannel", none, "For a limit, use cappedChannel");
  const emit = emitterFor(bus, eventName);
  return checkedChannel((message, signal) => {
    signal?.throwIfAborted();
    try {
      emit(message);
      return SENT;
    } catch (cause) {
      throw new DeliveryError(`Emitting ${show(eventName)} failed: ${messageOf(cause)}`, { cause });
    }
  });
}
