import type { RedisOptions } from "ioredis";
import { detached } from "../../internal/platform/context.ts";
import type { Connection } from "../options.ts";
import { ASK_MS } from "./ask-once.ts";
import { Client, type Family } from "./client.ts";
import { clusterConnector } from "./cluster.ts";
import { Link } from "./link.ts";
import type { Needs } from "./needs.ts";
import { SILENCE_MS } from "./silence.ts";

const backOff = (attempt: number): number => Math.min(attempt * 50, 500);

/** The caller's `connection` may change these. */
const DEFAULTS: RedisOptions = {
  keepAlive: SILENCE_MS,
  disconnectTimeout: 100,
  sentinelCommandTimeout: ASK_MS,
  // Or writes would go to the old primary, and be lost, until the Sentinels get round to demoting it.
  failoverDetector: true,
};

/** The guarantees rest on these, so they go before the caller's. */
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
  // These take a busy thread or a slow link for a dead server. See silence.ts.
  connectTimeout: 0,
  socketTimeout: undefined,
  commandTimeout: undefined,
  blockingTimeout: undefined,
} as const;

/** The connections of one pool, server, channel or receiver. Each reconnects by itself. */
export class Clients {
  readonly #connection: Connection;
  readonly #family: Family;
  readonly #options: RedisOptions;
  readonly #links: Link[] = [];

  private constructor(connection: Connection, needs: Needs) {
    const { isCluster } = connection.address;
    const options = { ...DEFAULTS, ...connection.address.options(), ...FIXED };
    this.#connection = connection;
    this.#family = { needs, isCluster, members: new Set() };
    this.#options = isCluster ? { ...options, Connector: clusterConnector(options, needs.keys[0]) } : options;
  }

  /** Has `build` connect, outside the caller's async context. If it fails, all that it opened is closed. */
  static open<T>(connection: Connection, needs: Needs, build: (clients: Clients) => Promise<T>): Promise<T> {
    return detached(async () => {
      const clients = new Clients(connection, needs);
      try {
        return await build(clients);
      } catch (error) {
        clients.close();
        throw error;
      }
    });
  }

  /** Connects a link, whose calls fail in a long outage. */
  async link(): Promise<Link> {
    const client = await this.#connect({ enableOfflineQueue: false, maxRetriesPerRequest: 0 }, SILENCE_MS);
    const link = new Link(this.#connection, client);
    this.#links.push(link);
    return link;
  }

  /** Connects a client that holds its commands through any outage, as a BullMQ worker needs. */
  patientClient(silenceMs: number): Promise<Client> {
    return this.#connect({ enableOfflineQueue: true, maxRetriesPerRequest: null }, silenceMs);
  }

  /** Ends every connection for good. */
  close(): void {
    for (const link of this.#links) link.close();
    for (const client of this.#family.members) client.sever();
  }

  /** @throws {DeliveryError} At the first failure, or after five seconds. */
  async #connect(options: RedisOptions, silenceMs: number): Promise<Client> {
    const client = new Client({ ...this.#options, ...options }, this.#family, silenceMs);
    try {
      await new Promise((resolve, reject) => client.once("error", reject).connect().then(resolve, reject));
      return client;
    } catch (error) {
      throw this.#connection.address.failure("cannot be used", error);
    }
  }
}
