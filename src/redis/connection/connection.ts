import { clearTimeout, setTimeout } from "node:timers";
import type { ConnectionSettings } from "../options.ts";
import type { Client } from "./client.ts";

/** The longest that a command may block, well short of counting as silence. */
export const MAX_BLOCK_MS = 1000;

/**
 * A connection whose calls wait through a short outage and fail in a long one. The client has no
 * offline queue, so a call that has failed is never sent afterwards.
 */
export class Connection {
  readonly client: Client;
  /** Whether it has been down for `outageMs`, and still is. */
  isLost = false;
  isClosed = false;
  readonly #settings: ConnectionSettings;
  /** Callers that wait for the connection to be up, lost or closed. */
  #waiters: (() => void)[] = [];
  #outage: NodeJS.Timeout | undefined;
  #lastError: unknown;

  constructor(settings: ConnectionSettings, client: Client) {
    this.#settings = settings;
    this.client = client;
    client.on("error", (error) => {
      this.#lastError = error;
    });
    client.on("close", () => {
      if (this.isClosed || settings.outageMs === Infinity) return;
      this.#outage ??= setTimeout(() => this.#notify(true), settings.outageMs);
    });
    client.on("ready", () => {
      clearTimeout(this.#outage);
      this.#outage = this.#lastError = undefined;
      this.#notify(false);
    });
  }

  /** Whether a command would be sent now. */
  get isUp(): boolean {
    return this.client.status === "ready" && this.client.stream.writable;
  }

  /** The error of a call that cannot wait any longer. */
  outageError(): Error {
    const { address, outageMs } = this.#settings;
    const why = this.#lastError ?? new Error("the connection closed");
    return address.failure(`has been out of reach for ${outageMs} ms`, why);
  }

  /**
   * Runs `step`, and again if the connection drops before the reply: Redis may see it twice, and the
   * first time may come last.
   *
   * @throws {DeliveryError} When Redis refuses, or is out of reach for `outageMs`.
   */
  async call<T>(step: (client: Client) => Promise<T>): Promise<T> {
    const { address, outageMs } = this.#settings;
    // A command that breaks each new connection would never let the outage's timer fire.
    let deadlineMs = Infinity;
    for (;;) {
      while (!this.isUp) {
        if (this.isLost || this.isClosed) throw this.outageError();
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

  /** Resolves when the connection is next up, lost or closed. */
  changed(): Promise<void> {
    return new Promise((resolve) => this.#waiters.push(resolve));
  }

  /** Ends the connection, and fails the calls that still wait. */
  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    clearTimeout(this.#outage);
    this.client.disconnectForGood();
    this.#notify(this.isLost);
  }

  #notify(isLost: boolean): void {
    this.isLost = isLost;
    for (const wake of this.#waiters.splice(0)) wake();
  }
}
