import type { MessagePort } from "node:worker_threads";
import { ChannelClosedError, DeliveryError } from "../../common/errors.ts";
import { checkCount, checkOptions } from "../../common/options.ts";
import { messageOf } from "../../common/text.ts";
import { type AsyncEnding, asyncEnding } from "../../internal/calls/calls.ts";
import { pack } from "../../internal/serialize/clone.ts";
import { countSentParcel } from "../../internal/serialize/shared-garbage.ts";
import { needNode } from "../../platform/node.ts";
import { type Channel, checkedChannel } from "../channel.ts";
import { SENT, type WaitingSend, WaitingSends } from "../outbox.ts";
import { Counter, Flag, keepAliveIf, SharedRing, takeOver } from "./shared-ring.ts";

/** The options of `portChannel`. */
export interface PortChannelOptions {
  /**
   * How many messages may be unreceived before a send waits, from 1 to 2^20. Each takes 256 bytes of shared memory.
   * Default: 1024.
   */
  capacity?: number | undefined;
}

/** A channel to another thread. */
export interface PortChannel<T = string> extends Channel<T>, AsyncEnding {
  /** Rejects waiting and later sends, and closes the port. The receiver still gets what was sent. */
  close(): void;
  /** The same as `close()`. */
  dispose(): Promise<void>;
}

/** Each message has a cell of 256 bytes waiting for it. */
const MAX_CAPACITY = 1024 * 1024;

function closedError(): ChannelClosedError {
  return new ChannelClosedError("The port is closed, or the thread at its other end is gone");
}

class Sender<T> {
  readonly #port: MessagePort;
  readonly #ring: SharedRing;
  readonly #sends = new WaitingSends<T>(
    (at) => `a send to the port, which is full${at}`,
    () => this.#serve(),
  );
  /** The receiver's counter as last read. It is read again only when the ring looks full. */
  #received = 0;
  #isOpen: boolean;
  /** Writing runs a message's getters. A send from one of them waits, or both would take one cell. */
  #isWriting = false;

  constructor(port: MessagePort, capacity: number) {
    this.#port = port;
    this.#ring = SharedRing.create(capacity);
    this.#isOpen = takeOver(
      "portChannel",
      port,
      () => this.#serve(),
      () => this.close(),
    );
    if (this.#isOpen) port.postMessage({ allokitLink: this.#ring.memory });
  }

  send(message: T, signal: AbortSignal | undefined): Promise<void> {
    signal?.throwIfAborted();
    if (this.#ring.flags.isRaised(Flag.RECEIVER_CLOSED)) this.close();
    if (!this.#isOpen) throw closedError();
    if (this.#sends.length === 0 && !this.#isWriting && this.#hasRoom()) {
      try {
        this.#write(message);
      } finally {
        if (this.#sends.length > 0) this.#serve();
      }
      return SENT;
    }
    const sent = this.#sends.add(message, signal);
    this.#serve();
    return sent;
  }

  close(): void {
    this.#isOpen = false;
    if (this.#sends.length > 0) this.#sends.rejectAll(closedError());
    this.#port.close();
  }

  #hasRoom(): boolean {
    const ring = this.#ring;
    if (((ring.count - this.#received) | 0) === ring.capacity) this.#received = ring.load(Counter.RECEIVED);
    return ((ring.count - this.#received) | 0) < ring.capacity;
  }

  #write(message: T): void {
    const ring = this.#ring;
    this.#isWriting = true;
    try {
      if (!ring.cells.write(ring.cell, message)) {
        this.#port.postMessage(countSentParcel(pack(message)));
        ring.cells.markParcel(ring.cell);
      }
    } catch (cause) {
      throw new DeliveryError(`A port carries only what can be cloned: ${messageOf(cause)}`, { cause });
    } finally {
      this.#isWriting = false;
    }
    if (!this.#isOpen || !ring.advance(Counter.SENT)) throw closedError();
    ring.flags.wake(Flag.RECEIVER_ASLEEP, this.#port);
  }

  #serve(): void {
    if (this.#isWriting) return;
    const { flags } = this.#ring;
    if (flags.isRaised(Flag.RECEIVER_CLOSED)) this.close();
    while (this.#sends.length > 0) {
      if (!this.#hasRoom()) flags.set(Flag.SENDER_ASLEEP, true);
      if (!this.#hasRoom()) break;
      const send = this.#sends.shift() as WaitingSend<T>;
      try {
        this.#write(send.message);
        send.resolve();
      } catch (error) {
        send.reject(error);
      }
    }
    keepAliveIf(this.#port, this.#sends.length > 0);
  }
}

/**
 * Creates a channel that sends messages to a `portReceiver` on another thread.
 *
 * It takes full control of `port`. Messages arrive in order, as structured clones. A send resolves as soon
 * as the receiver is able to read the message.
 *
 * A message that cannot be cloned fails only its own send. One that the receiver cannot read, such as thousands of
 * nested objects, closes the port: earlier ones arrive, and then iteration throws a `DeliveryError`. A send
 * succeeds without a delivery only after such a message, if the receiver dies, or if that had closed before the
 * sender was created.
 *
 * @example await using progress = portChannel<number>(port);
 */
export function portChannel<T = string>(port: MessagePort, options?: PortChannelOptions): PortChannel<T> {
  needNode("portChannel");
  checkOptions("portChannel", options, ["capacity"]);
  const { capacity = 1024 } = options ?? {};
  if (checkCount("portChannel: capacity", capacity, 1) > MAX_CAPACITY) {
    throw new RangeError(`portChannel: capacity must be at most ${MAX_CAPACITY}, got ${capacity}`);
  }
  const sender = new Sender<T>(port, capacity);
  return Object.assign(
    checkedChannel<T>((message, signal) => sender.send(message, signal)),
    asyncEnding(async () => sender.close()),
    { close: () => sender.close() },
  );
}
