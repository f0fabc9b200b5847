import type { MessagePort } from "node:worker_threads";
import { DeliveryError } from "../../common/errors.ts";
import { checkNoOptions } from "../../common/options.ts";
import { messageOf } from "../../common/text.ts";
import { type AsyncEnding, asyncEnding } from "../../internal/calls/calls.ts";
import { type Parcel, unpack } from "../../internal/serialize/clone.ts";
import { WAKE_UP } from "../../internal/serialize/flags.ts";
import { countReceivedParcel } from "../../internal/serialize/shared-garbage.ts";
import { needNode, threads } from "../../platform/node.ts";
import type { Receiver } from "../channel.ts";
import { Inbox } from "../inbox.ts";
import { RingBuffer } from "../ring-buffer.ts";
import { Counter, Flag, isOpen, keepAliveIf, SharedRing, takeOver } from "./shared-ring.ts";

/** A receiver of messages from another thread. */
export interface PortReceiver<T = string> extends Receiver<T>, AsyncEnding {
  /** Closes the port, so that sends reject. What has been sent can still be received. */
  close(): void;
  /** The same as `close()`. */
  dispose(): Promise<void>;
}

class PortInbox<T> extends Inbox<T> {
  readonly #port: MessagePort;
  /** Values that came over the port, ahead of their cells. The sender's capacity bounds them. */
  readonly #parcels = new RingBuffer<Parcel>();
  #ring: SharedRing | undefined;
  /** The sender's counter as last read. It is read again only when the ring looks empty. */
  #sent = 0;

  constructor(port: MessagePort) {
    super("The port");
    this.#port = port;
    const onMessage = (message: unknown): void => {
      this.#accept(message);
      this.serve();
    };
    if (!takeOver("portReceiver", port, onMessage, () => this.close())) this.closure = { error: undefined };
    port.on("messageerror", (cause) => {
      this.#failToRead(cause);
      this.serve();
    });
  }

  take(): T {
    const ring = this.#ring as SharedRing;
    const message = ring.cells.read(ring.cell, this.#takeParcel) as T;
    ring.advance(Counter.RECEIVED);
    ring.flags.wake(Flag.SENDER_ASLEEP, this.#port);
    return message;
  }

  protected override afterLeave(): void {
    keepAliveIf(this.#port, this.waiters.length > 0);
  }

  close(): void {
    if (this.closure !== undefined) return;
    while (this.#ring === undefined && this.#pull());
    this.#seal(undefined);
    // Closing discards what is on the port. All that the sealed count covers is there by now.
    while (this.#pull());
    this.#port.close();
    this.serve();
  }

  protected hasMessage(): boolean {
    const ring = this.#ring;
    if (ring === undefined) return false;
    if (this.#sent === ring.count && this.closure === undefined) this.#sent = ring.load(Counter.SENT);
    if (this.#sent === ring.count) return false;
    if (!ring.cells.isParcel(ring.cell)) return true;
    while (this.#parcels.length === 0 && this.#pull());
    return this.#parcels.length > 0;
  }

  protected override serve(): void {
    super.serve();
    if (this.waiters.length > 0) {
      this.#ring?.flags.set(Flag.RECEIVER_ASLEEP, true);
      super.serve();
    }
    keepAliveIf(this.#port, this.waiters.length > 0);
  }

  readonly #takeParcel = (): unknown => unpack(countReceivedParcel(this.#parcels.shift()));

  /** Reads one message off the port ahead of its event, and returns whether there was one. */
  #pull(): boolean {
    // Node 20 crashes if a port is read during its own "close" event.
    if (this.closure?.error !== undefined || !isOpen(this.#port)) return false;
    try {
      const received = threads.receiveMessageOnPort(this.#port);
      if (received !== undefined) this.#accept(received.message);
      return received !== undefined;
    } catch (cause) {
      this.#failToRead(cause);
      return false;
    }
  }

  #accept(message: unknown): void {
    if (this.closure?.error !== undefined) return;
    const { allokitLink, buffers } = Object(message) as {
      allokitLink?: SharedArrayBuffer;
      buffers?: unknown;
    };
    if (this.#ring === undefined && allokitLink !== undefined) this.#ring = new SharedRing(allokitLink);
    else if (this.#ring !== undefined && Array.isArray(buffers)) this.#parcels.push(message as Parcel);
    else if (this.#ring === undefined || message !== WAKE_UP) {
      this.#fail("The port brought a message that did not come from portChannel; send through that alone");
    }
  }

  /** The message is gone. The port ends at its cell, or each later one would be taken for the one before. */
  #failToRead(cause: unknown): void {
    const hint =
      Object(cause).name === "RangeError" ? ". It is nested too deeply for this thread's stack" : "";
    this.#fail(`A message could not be read from the port: ${messageOf(cause)}${hint}`, { cause });
  }

  #fail(why: string, options?: ErrorOptions): void {
    this.#seal(new DeliveryError(why, options));
    this.#port.close();
  }

  /** Fixes which messages can still be received. */
  #seal(error: unknown): void {
    if (this.closure === undefined && this.#ring !== undefined) {
      this.#ring.flags.set(Flag.RECEIVER_CLOSED, true);
      this.#sent = this.#ring.seal(Counter.SENT);
    }
    this.closure = { error: error ?? this.closure?.error };
  }
}

/**
 * Creates a receiver for the messages that a `portChannel` sends from another thread.
 *
 * It takes full control of `port`. When the other end closes or its thread dies, iteration ends after the
 * last message that was sent.
 *
 * @example for await (const percent of portReceiver<number>(port)) draw(percent);
 */
export function portReceiver<T = string>(port: MessagePort, ...none: []): PortReceiver<T> {
  needNode("portReceiver");
  checkNoOptions("portReceiver", none, "Give the capacity to portChannel");
  const inbox = new PortInbox<T>(port);
  return { ...inbox.receiver(), ...asyncEnding(async () => inbox.close()), close: () => inbox.close() };
}
