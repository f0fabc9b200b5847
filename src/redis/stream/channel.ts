import { setTimeout as sleep } from "node:timers/promises";
import { type Channel, checkedChannel } from "../../channel/channel.ts";
import { type WaitingSend, WaitingSends } from "../../channel/outbox.ts";
import { DeliveryError, DisposedError, disposedError } from "../../common/errors.ts";
import { checkCount, checkName } from "../../common/options.ts";
import { labelOf, messageOf, show } from "../../common/text.ts";
import { announceUse } from "../../internal/announce.ts";
import { type AsyncEnding, Disposal } from "../../internal/calls/calls.ts";
import { detached } from "../../platform/context.ts";
import type { Scripts } from "../connection/client.ts";
import { Clients } from "../connection/clients.ts";
import type { Connection } from "../connection/connection.ts";
import { type Encoded, encodeValue } from "../format/encode.ts";
import { VERSION } from "../format/records.ts";
import {
  type ConnectionOptions,
  checkConnection,
  checkPayloadLimit,
  type PayloadOption,
  type WithAddress,
} from "../options.ts";
import { APPEND_MESSAGES, SENDER_COMMANDS } from "./scripts.ts";

/** The options of `redisChannel`. */
export interface RedisChannelOptions extends ConnectionOptions, PayloadOption {
  /** The key of the stream. */
  stream: string;
  /** A send waits while this many messages, from any sender, are unacknowledged. Default: 1024. */
  capacity?: number | undefined;
}

/** A channel into a Redis stream. Disposing it sends what fits, rejects the other sends, and disconnects. */
export interface RedisChannel<T = string> extends Channel<T>, AsyncEnding {}

const MAX_BATCH = 256;
const MAX_BATCH_BYTES = 1024 ** 2;
const MAX_POLL_MS = 100;

type Entry = Pick<Encoded, "text" | "bytes">;

/** Appends messages in order, with one call to Redis under way at a time. */
class Sender {
  readonly #connection: Connection;
  readonly #stream: string;
  readonly #capacity: number;
  readonly #scripts: Scripts<"APPEND_MESSAGES">;
  /** A send leaves the queue while Redis has it, since an abort cannot take it back. */
  readonly #waiters = new WaitingSends<Entry>((at) => `a send to Redis stream ${show(this.#stream)}${at}`);
  #pumping: Promise<void> | undefined;
  #closingError: Error | undefined;

  constructor(connection: Connection, stream: string, capacity: number) {
    this.#connection = connection;
    this.#stream = stream;
    this.#capacity = capacity;
    this.#scripts = connection.client.defineScripts({ APPEND_MESSAGES });
  }

  send({ text, bytes }: Encoded, signal: AbortSignal | undefined): Promise<void> {
    // Encoding has called the message's getters, which may have aborted it.
    signal?.throwIfAborted();
    const sending = this.#waiters.add({ text, bytes }, signal);
    this.#pumping ??= detached(() => this.#pump());
    return sending;
  }

  async close(error: Error): Promise<void> {
    this.#closingError = error;
    await this.#pumping;
    this.#connection.close();
  }

  async #pump(): Promise<void> {
    // A full stream is polled with no messages. That needs no second connection, and misses no event.
    let room = MAX_BATCH;
    let delayMs = 1;
    do {
      try {
        room = await this.#connection.call(() => this.#sendBatch(Math.min(room, MAX_BATCH)));
      } catch (error) {
        this.#waiters.rejectAll(error);
      }
      if (room > 0) {
        delayMs = 1;
      } else if (this.#closingError !== undefined) {
        this.#waiters.rejectAll(this.#closingError);
      } else if (this.#waiters.length > 0) {
        await sleep(delayMs);
        delayMs = Math.min(delayMs * 2, MAX_POLL_MS);
      }
    } while (this.#waiters.length > 0);
    this.#pumping = undefined;
  }

  /** Offers up to `count` messages to the stream, and returns the room that is left in it. */
  async #sendBatch(count: number): Promise<number> {
    const batch: WaitingSend<Entry>[] = [];
    for (let bytes = 0; batch.length < count && bytes < MAX_BATCH_BYTES; ) {
      const send = this.#waiters.shift();
      if (send === undefined) break;
      bytes += send.message.bytes;
      batch.push(send);
    }
    try {
      const args = [this.#capacity, VERSION, ...batch.map(({ message }) => message.text)];
      const room = (await this.#scripts("APPEND_MESSAGES", [this.#stream], args)) as number;
      const sent = batch.splice(0, room);
      for (const send of sent) send.resolve();
      return room - sent.length;
    } finally {
      for (const send of batch.reverse()) {
        if (send.signal?.aborted) send.reject(send.signal.reason);
        else this.#waiters.unshift(send);
      }
    }
  }
}

/**
 * Connects a channel that sends messages into a Redis stream, for `redisReceiver`.
 * A send resolves once Redis has the message, which then arrives at least once. A message that cannot be
 * cloned, or is too large, is a `DeliveryError`.
 *
 * @example
 * await using send = await redisChannel({ url: "redis://localhost", stream: "news" });
 * await send("hello");
 * @throws {DeliveryError} When Redis cannot be reached or refuses the password.
 */
export async function redisChannel<T = string>(
  options: WithAddress<RedisChannelOptions>,
): Promise<RedisChannel<T>> {
  const redis = checkConnection("redisChannel", options, ["stream", "capacity", "maxPayloadBytes"]);
  const { capacity = 1024 } = options;
  const stream = checkName("redisChannel: stream", options.stream);
  const maxBytes = checkPayloadLimit("redisChannel", options.maxPayloadBytes);
  checkCount("redisChannel: capacity", capacity, 1);
  const label = labelOf("Channel", redis.name);

  const sender = await Clients.open(redis, { keys: [stream], commands: SENDER_COMMANDS }, async (clients) => {
    const connection = await clients.connection();
    // Fails now if the key holds something else.
    await connection.call((client) => client.xlen(stream));
    return new Sender(connection, stream, capacity);
  });
  const encode = (message: T): Encoded => {
    try {
      return encodeValue(message, { what: "It", maxBytes, budget: redis.name });
    } catch (cause) {
      throw new DeliveryError(`${label} cannot carry this message. ${messageOf(cause)}`, { cause });
    }
  };

  const disposal = new Disposal(() =>
    sender.close(new DisposedError(`${label} was disposed while this send waited for room`)),
  );
  const send = checkedChannel<T>((message, signal) => {
    if (disposal.hasBegun) throw disposedError(label);
    signal?.throwIfAborted();
    announceUse("network", "redisChannel");
    return sender.send(encode(message), signal);
  });
  return Object.assign(send, disposal.ownerMethods());
}
