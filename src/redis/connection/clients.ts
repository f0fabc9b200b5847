import type { RedisOptions } from "ioredis";
import { detached } from "../../platform/context.ts";
import type { ConnectionSettings } from "../options.ts";
import { ASK_MS } from "./ask-once.ts";
import { Client, type ClientGroup } from "./client.ts";
import { clusterConnector } from "./cluster.ts";
import { Connection } from "./connection.ts";
import type { Requirements } from "./requirements.ts";
import { SILENCE_MS } from "./silence.ts";

const backOff = (attempt: number): number => Math.min(attempt * 50, 500);

/** The caller's `connection` may change these. */
const DEFAULTS: RedisOptions = {
  keepAlive: SILENCE_MS,
  disconnectTimeout: 100,
  sentinelCommandTimeout: ASK_MS,
  // Without it, writes would go to the old primary, and be lost, until the Sentinels get round to demoting it.
  failoverDetector: true,
};

/** The guarantees depend on these, so they override the caller's. */
const FIXED = {
  protocol: 2,
  replyMapping: "legacy",
  stringNumbers: false,
  lazyConnect: true,
  enableReadyCheck: true,
  enableAutoPipelining: false,
  // In ioredis 5, a drop during it is an unhandled rejection.
  autoResubscribe: false,
  autoResendUnfulfilledCommands: true,
  retryStrategy: backOff,
  sentinelRetryStrategy: backOff,
  // These mistake a busy thread or a slow network for a dead server. See silence.ts.
  connectTimeout: 0,
  socketTimeout: undefined,
  commandTimeout: undefined,
  blockingTimeout: undefined,
} as const;

/** The connections of one pool, server, channel or receiver. Each reconnects by itself. */
export class Clients {
  readonly #settings: ConnectionSettings;
  readonly #group: ClientGroup;
  readonly #options: RedisOptions;
  readonly #connections: Connection[] = [];

  private constructor(settings: ConnectionSettings, requirements: Requirements) {
    const { isCluster } = settings.address;
    const options = { ...DEFAULTS, ...settings.address.options(), ...FIXED };
    this.#settings = settings;
    this.#group = { requirements, isCluster, clients: new Set() };
    this.#options = isCluster
      ? { ...options, Connector: clusterConnector(options, requirements.keys[0]) }
      : options;
  }

  /** Calls `build`, which connects, outside the caller's async context. If it fails, all that it opened is closed. */
  static open<T>(
    settings: ConnectionSettings,
    requirements: Requirements,
    build: (clients: Clients) => Promise<T>,
  ): Promise<T> {
    return detached(async () => {
      const clients = new Clients(settings, requirements);
      try {
        return await build(clients);
      } catch (error) {
        clients.close();
        throw error;
      }
    });
  }

  /** Opens a connection whose calls fail in a long outage. */
  async connection(): Promise<Connection> {
    const client = await this.#connect({ enableOfflineQueue: false, maxRetriesPerRequest: 0 }, SILENCE_MS);
    const connection = new Connection(this.#settings, client);
    this.#connections.push(connection);
    return connection;
  }

  /** Connects a client that queues its commands through any outage, as a BullMQ worker needs. */
  queueingClient(silenceMs: number): Promise<Client> {
    return this.#connect({ enableOfflineQueue: true, maxRetriesPerRequest: null }, silenceMs);
  }

  /** Ends every connection for good. */
  close(): void {
    for (const connection of this.#connections) connection.close();
    for (const client of this.#group.clients) client.disconnectForGood();
  }

  /** @throws {DeliveryError} At the first failure, or after five seconds. */
  async #connect(options: RedisOptions, silenceMs: number): Promise<Client> {
    const client = new Client({ ...this.#options, ...options }, this.#group, silenceMs);
    try {
      await new Promise((resolve, reject) => client.once("error", reject).connect().then(resolve, reject));
      return client;
    } catch (error) {
      throw this.#settings.address.failure("cannot be used", error);
    }
  }
}
