import { BudgetExceededError } from "../common/errors.ts";
import { checkCount, checkFunction, checkNamedOptions, type NameOption } from "../common/options.ts";
import { inSentence, labelOf, plural, show } from "../common/text.ts";
import { type AsyncEnding, asyncEnding } from "../internal/calls/calls.ts";
import { type Channel, checkedChannel, type Receiver } from "./channel.ts";
import { Inbox } from "./inbox.ts";
import { OUTBOX, type Outbox, SENT, type WaitingSend, WaitingSends } from "./outbox.ts";
import { RingBuffer } from "./ring-buffer.ts";

const MODES = ["wait", "reject", "drop-oldest", "drop-newest"] as const;

/** The options of `queueChannel`. */
export interface QueueChannelOptions<T = string> extends NameOption {
  /** How many messages it buffers. With 0, each send waits for a receiver. Default: 1024. */
  capacity?: number | undefined;
  /**
   * What a send does when the buffer is full: `"wait"` for room (the default), `"reject"`, drop the
   * oldest buffered message (`"drop-oldest"`), or drop the message being sent (`"drop-newest"`).
   */
  whenFull?: (typeof MODES)[number] | undefined;
  /** Called with each dropped message. If it throws, the send rejects, and neither message is in the queue. */
  onDrop?: ((message: T) => void) | undefined;
}

/** A `Queue` without `trySend()` and `tryReceive()`. It exists for compatibility: use `Queue`. */
export interface QueueChannel<T = string> extends Channel<T>, Receiver<T>, AsyncEnding {
  /**
   * Rejects waiting and later sends. After the buffered messages, iteration ends or throws `error`, and `receive()`
   * rejects with a `ChannelClosedError` whose `cause` is `error`.
   */
  close(error?: unknown): void;
  /** The same as `close()`. */
  dispose(): Promise<void>;
  /** How many messages are buffered, not counting those of waiting senders. */
  size(): number;
}

/**
 * A bounded queue within one thread, as `queueChannel` returns. Call it to send. To receive, iterate it or call
 * `receive()`.
 */
export interface Queue<T = string> extends QueueChannel<T> {
  /**
   * Sends if that needs no wait, and returns whether it did. After `false`, the message is still yours:
   * it was neither queued nor given to `onDrop`. A full `"drop-oldest"` queue makes room, as for any send.
   *
   * @throws {ChannelClosedError} When the queue is closed.
   */
  trySend(message: T): boolean;
  /**
   * Takes the next message if there is one, and returns `undefined` if not.
   *
   * @throws {ChannelClosedError} When the queue is closed and empty.
   */
  tryReceive(): { value: T } | undefined;
}

/** Receivers and senders never wait at the same time, unless all of them are cases of one `select`. */
class QueueInbox<T> extends Inbox<T> {
  readonly buffer = new RingBuffer<T>();
  readonly sends = new WaitingSends<T>(
    (at) =>
      `a send to ${inSentence(this.label)}, which ${this.#capacity === 0 ? "has no receiver" : "is full"}${at}`,
  );
  readonly #name: string | undefined;
  readonly #capacity: number;
  readonly #whenFull: (typeof MODES)[number];
  readonly #onDrop: ((message: T) => void) | undefined;

  constructor(options: QueueChannelOptions<T> = {}) {
    const name = checkNamedOptions("queueChannel", options, ["capacity", "whenFull", "onDrop"]);
    super(labelOf("Queue", name));
    const { capacity = 1024, whenFull = "wait", onDrop } = options;
    if (!MODES.includes(whenFull)) {
      throw new RangeError(
        `queueChannel: whenFull must be one of ${MODES.join(", ")}, got ${show(whenFull)}`,
      );
    }
    if (onDrop !== undefined) checkFunction("queueChannel: onDrop", onDrop);
    this.#name = name;
    this.#capacity = checkCount("queueChannel: capacity", capacity, 0);
    this.#whenFull = whenFull;
    this.#onDrop = onDrop;
  }

  send(message: T, signal: AbortSignal | undefined): Promise<void> {
    signal?.throwIfAborted();
    if (this.closure !== undefined) throw this.closedError();
    if (this.waiters.length > 0) this.waiters.shift()?.deliver(message);
    else if (this.buffer.length < this.#capacity) this.buffer.push(message);
    else return this.#overflow(message, signal);
    return SENT;
  }

  /** Whether a send would be queued or delivered at once. */
  hasRoom(): boolean {
    if (this.closure !== undefined) return false;
    return this.waiters.length > 0 || this.buffer.length < this.#capacity || this.#dropsOldest();
  }

  trySend(message: T): boolean {
    if (this.closure !== undefined) throw this.closedError();
    if (!this.hasRoom()) return false;
    void this.send(message, undefined);
    return true;
  }

  tryReceive(): { value: T } | undefined {
    if (this.isAvailable()) return { value: this.take() };
    if (this.closure !== undefined) throw this.closedError();
    return undefined;
  }

  /**
   * Waiting receivers need no check. One can wait while there is a message only if a `select` both sends to
   * this queue and receives from it. That `select` cannot take its own message, so anyone else may.
   */
  override isAvailable(): boolean {
    return this.hasMessage();
  }

  take(): T {
    if (this.sends.length > 0) {
      const send = this.sends.shift() as WaitingSend<T>;
      this.buffer.push(send.message);
      send.resolve();
    }
    return this.buffer.shift();
  }

  close(error: unknown): void {
    if (this.closure !== undefined) return;
    this.closure = { error };
    if (this.sends.length > 0) this.sends.rejectAll(this.closedError());
    this.serve();
  }

  protected hasMessage(): boolean {
    return this.buffer.length > 0 || this.sends.length > 0;
  }

  #dropsOldest(): boolean {
    return this.#whenFull === "drop-oldest" && this.#capacity > 0;
  }

  #overflow(message: T, signal: AbortSignal | undefined): Promise<void> {
    const limit = this.#capacity;
    if (this.#whenFull === "wait") return this.sends.add(message, signal);
    if (this.#whenFull === "reject") {
      const text = `${this.label} refused a message: it is full, with ${plural(limit, "message")}`;
      throw new BudgetExceededError(text, { budget: this.#name, limit, used: limit, requested: 1 });
    }
    const dropsOldest = this.#dropsOldest();
    const dropped = dropsOldest ? this.buffer.shift() : message;
    this.#onDrop?.(dropped);
    // From the top again, since `onDrop` may have used or closed the queue.
    return dropsOldest ? this.send(message, signal) : SENT;
  }
}

class QueueOutbox<T> implements Outbox<T> {
  passedOver = 0;
  caseCount = 0;
  readonly #queue: QueueInbox<T>;

  constructor(queue: QueueInbox<T>) {
    this.#queue = queue;
  }

  get closure(): Outbox<T>["closure"] {
    return this.#queue.closure;
  }

  isAvailable(): boolean {
    return this.#queue.hasRoom();
  }

  put(message: T): void {
    void this.#queue.send(message, undefined);
  }

  join(send: WaitingSend<T>): void {
    if (this.closure === undefined) this.#queue.sends.push(send);
    else send.reject(this.#queue.closedError());
  }

  leave(send: WaitingSend<T>): void {
    this.#queue.sends.remove(send);
  }
}

/**
 * Creates a bounded first-in, first-out queue for any number of senders and receivers.
 *
 * Messages are passed by reference. An aborted send delivers nothing, and an aborted receive takes nothing.
 *
 * `receive()` awaits a message that is a promise, since a promise cannot resolve to one. The other ways to receive
 * return it unchanged.
 *
 * @example
 * const jobs = queueChannel<Job>({ capacity: 64 });
 * await jobs(job);
 * for await (const job of jobs) handle(job);
 */
export function queueChannel<T = string>(options?: QueueChannelOptions<T>): Queue<T> {
  const queue = new QueueInbox(options);
  return Object.assign(
    checkedChannel<T>((message, signal) => queue.send(message, signal)),
    queue.receiver(),
    asyncEnding(async () => queue.close(undefined)),
    {
      [OUTBOX]: new QueueOutbox(queue),
      trySend: (message: T) => queue.trySend(message),
      tryReceive: () => queue.tryReceive(),
      close: (error?: unknown) => queue.close(error),
      size: () => queue.buffer.length,
    },
  );
}
