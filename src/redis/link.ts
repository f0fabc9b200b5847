import { clearTimeout, setTimeout } from "node:timers";
import type { Redis, RedisOptions } from "ioredis";
import type { Address } from "./address.ts";
import type { Connection } from "./options.ts";
import { ioredis } from "./peers.ts";

/** How long Redis may take to accept a connection, or stay silent while it owes a reply. */
const SILENCE_MS = 5000;

/** The longest that a command may block, well short of counting as silence. */
export const MAX_BLOCK_MS = 1000;

/** Runs a Lua script. */
export type Script = (keys: readonly string[], args: readonly (string | number)[]) => Promise<unknown>;

/** Makes a script callable on `client`, which sends its source once for each connection. */
export function defineScript(client: Redis, name: string, lua: string): Script {
  client.defineCommand(name, { lua });
  const command = Reflect.get(client, name) as (...args: unknown[]) => Promise<unknown>;
  return (keys, args) => command.call(client, keys.length, keys, args);
}

/**
 * Connects a client that reconnects by itself from then on.
 *
 * @throws {DeliveryError} At the first failure, or after five seconds.
 */
export async function connect(address: Address, options: RedisOptions): Promise<Redis> {
  const client = new ioredis.Redis({
    ...address.options(),
    protocol: 2,
    lazyConnect: true,
    connectTimeout: SILENCE_MS,
    keepAlive: SILENCE_MS,
    disconnectTimeout: 100,
    retryStrategy: (attempt: number) => Math.min(attempt * 50, 500),
    ...(options as object),
  });
  let timer: NodeJS.Timeout | undefined;
  try {
    await new Promise((resolve, reject) => {
      // The listener stays, or ioredis would print each failed attempt to reconnect.
      client.on("error", reject);
      timer = setTimeout(() => reject(new Error(`no answer in ${SILENCE_MS} ms`)), SILENCE_MS);
      client.connect().then(resolve, reject);
    });
    return client;
  } catch (error) {
    client.disconnect();
    throw address.failure("cannot be used", error);
  } finally {
    clearTimeout(timer);
  }
}

/**
 * A connection whose calls outlast a short outage and fail in a long one. The client itself holds
 * nothing back for later, so a call that has failed is never sent afterwards.
 */
export class Link {
  readonly client: Redis;
  readonly #connection: Connection;
  /** Those who wait for the link to be up, lost or closed. */
  #waiters: (() => void)[] = [];
  #outage: NodeJS.Timeout | undefined;
  #isLost = false;
  #isClosed = false;
  #lastError: unknown;

  private constructor(connection: Connection, client: Redis) {
    this.#connection = connection;
    this.client = client;
    client.on("error", (error) => {
      this.#lastError = error;
    });
    client.on("close", () => {
      if (this.#isClosed || connection.outageMs === Infinity) return;
      this.#outage ??= setTimeout(() => this.#become(true), connection.outageMs);
    });
    client.on("ready", () => {
      clearTimeout(this.#outage);
      this.#outage = this.#lastError = undefined;
      this.#become(false);
    });
  }

  /** Connects, and hands the link to `build`. If that fails, the link is closed. */
  static async open<T>(connection: Connection, build: (link: Link) => Promise<T>): Promise<T> {
    const options = { enableOfflineQueue: false, maxRetriesPerRequest: 0, socketTimeout: SILENCE_MS };
    const link = new Link(connection, await connect(connection.address, options));
    try {
      return await build(link);
    } catch (error) {
      link.close();
      throw error;
    }
  }

  /** Whether a command would be sent now. */
  get isUp(): boolean {
    return this.client.status === "ready" && this.client.stream.writable;
  }

  /** Whether it has been down for `outageMs`, and still is. */
  get isLost(): boolean {
    return this.#isLost;
  }

  get isClosed(): boolean {
    return this.#isClosed;
  }

  /** The error of a call that cannot wait any longer. */
  outageError(): Error {
    const { address, outageMs } = this.#connection;
    const why = this.#lastError ?? new Error("the connection closed");
    return address.failure(`has been out of reach for ${outageMs} ms`, why);
  }

  /**
   * Runs `step`, and again if the connection drops before the reply: Redis may see it twice.
   *
   * @throws {DeliveryError} When Redis refuses, or is out of reach for `outageMs`.
   */
  async call<T>(step: (client: Redis) => Promise<T>): Promise<T> {
    const { address, outageMs } = this.#connection;
    // A command that breaks each new connection would never let the outage's timer fire.
    let deadlineMs = Infinity;
    for (;;) {
      while (!this.isUp) {
        if (this.#isLost || this.#isClosed) throw this.outageError();
        await this.changed();
      }
      try {
        return await step(this.client);
      } catch (error) {
        if (this.isUp) throw address.failure("refused a command", error);
        if (performance.now() > deadlineMs) throw this.outageError();
        deadlineMs = Math.min(deadlineMs, performance.now() + outageMs);
      }
    }
  }

  /** Resolves when the link is next up, lost or closed. */
  changed(): Promise<void> {
    return new Promise((resolve) => this.#waiters.push(resolve));
  }

  /** Ends the connection, and fails the calls that still wait. */
  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    clearTimeout(this.#outage);
    this.client.disconnect();
    this.#become(this.#isLost);
  }

  #become(isLost: boolean): void {
    this.#isLost = isLost;
    for (const wake of this.#waiters.splice(0)) wake();
  }
}
