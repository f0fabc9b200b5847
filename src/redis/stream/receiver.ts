import { randomUUID } from "node:crypto";
import { type Receiver, type SignalOptions, signalOf } from "../../channel/channel.ts";
import { ChannelClosedError } from "../../common/errors.ts";
import { checkName } from "../../common/options.ts";
import { labelOf, show } from "../../common/text.ts";
import { type AsyncEnding, Disposal } from "../../internal/calls/calls.ts";
import { Clients } from "../connection/clients.ts";
import { hashTagOf } from "../connection/cluster.ts";
import {
  type ConnectionOptions,
  checkConnection,
  checkLease,
  reporter,
  type WithAddress,
} from "../options.ts";
import { Consumer, type Delivery } from "./consumer.ts";
import { CONSUMER_COMMANDS } from "./scripts.ts";

/** The options of `redisReceiver`. */
export interface RedisReceiverOptions extends ConnectionOptions {
  /** The key of the stream. */
  stream: string;
  /** The receivers of one group share the messages. Each group gets every message in the stream. */
  group: string;
  /** A unique name. A receiver that restarts under it first gets the messages that it held. Default: random. */
  consumer?: string | undefined;
  /** How long a receiver may be silent before this one claims its messages. Use one value for a whole group. Default: 10 s. */
  leaseMs?: number | undefined;
  /** Called for each entry that cannot be decoded, once it is moved to `<stream>:undecodable`. Default: a process warning. */
  onError?: ((error: Error) => void) | undefined;
}

/**
 * The receiving end of a Redis stream. A message is acknowledged when your loop asks for the next one, or
 * when the next `receive` begins. If you leave the loop early or dispose, the message goes back to the group.
 */
export interface RedisReceiver<T = string> extends Receiver<T>, AsyncEnding {
  /** Acknowledges every message that this receiver has handed out. Call it before `break` or disposal. */
  acknowledge(): Promise<void>;
}

const OPTIONS = ["stream", "group", "consumer", "leaseMs", "onError"];

/** The key for undecodable entries. On a Cluster it must lie in the stream's slot. */
function deadLetterKey(stream: string, isCluster: boolean): string {
  if (!isCluster || hashTagOf(stream) !== undefined) return `${stream}:undecodable`;
  if (!stream.includes("}")) return `{${stream}}:undecodable`;
  throw new RangeError(
    `redisReceiver: on a cluster, the braces of stream ${show(stream)} must hold a hash tag`,
  );
}

/**
 * Connects a receiver for the messages that `redisChannel` sends. Each arrives at least once, and in order
 * if there is a single receiver. If the process dies before it acknowledges a message, another receiver of
 * the group gets it.
 *
 * @example
 * await using news = await redisReceiver({ url: "redis://localhost", stream: "news", group: "mailers" });
 * for await (const message of news) await mail(message);
 * @throws {DeliveryError} When Redis cannot be reached or refuses the password.
 */
export async function redisReceiver<T = string>(
  options: WithAddress<RedisReceiverOptions>,
): Promise<RedisReceiver<T>> {
  const redis = checkConnection("redisReceiver", options, OPTIONS);
  const { consumer: name = randomUUID() } = options;
  const stream = checkName("redisReceiver: stream", options.stream);
  const settings = {
    stream,
    deadLetters: deadLetterKey(stream, redis.address.isCluster),
    group: checkName("redisReceiver: group", options.group),
    consumer: checkName("redisReceiver: consumer", name),
    leaseMs: checkLease("redisReceiver", options.leaseMs),
    report: reporter("redisReceiver", options.onError),
  };
  const requirements = { keys: [stream, settings.deadLetters], commands: CONSUMER_COMMANDS } as const;
  const consumer = await Clients.open(redis, requirements, async (clients) => {
    const consumer = new Consumer(await clients.connection(), await clients.connection(), settings);
    await consumer.join();
    return consumer;
  });

  const closedError = (): Error => new ChannelClosedError(`${labelOf("Receiver", redis.name)} was disposed`);
  const disposal = new Disposal(() => consumer.close(closedError()));
  /** What `receive` has handed out since it was last called. Each loop acknowledges its own message. */
  const received: string[] = [];

  async function* messages(): AsyncGenerator<T> {
    let last: Delivery | undefined;
    try {
      while (!disposal.hasBegun) {
        last = await consumer.next(last ? [last.id] : [], undefined);
        yield last.message as T;
      }
    } catch (error) {
      if (!disposal.hasBegun) throw error;
    } finally {
      // A body that threw looks just like a `break`, so neither counts as having handled the message.
      if (last !== undefined && !disposal.hasBegun) consumer.giveBack(last.id);
    }
  }

  return {
    async receive(options?: SignalOptions): Promise<T> {
      const signal = signalOf("receive", options);
      if (disposal.hasBegun) throw closedError();
      const { id, message } = await consumer.next(received.splice(0), signal);
      received.push(id);
      return message as T;
    },
    async acknowledge(): Promise<void> {
      if (disposal.hasBegun) throw closedError();
      await consumer.acknowledge();
    },
    [Symbol.asyncIterator]: messages,
    ...disposal.ownerMethods(),
  };
}
