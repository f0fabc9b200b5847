// The caller's side of a run that yields values. The task's side is in generator.ts.
import type { Channel } from "../channel/channel.ts";
import { ignore } from "../internal/calls/calls.ts";
import { saveContext } from "../platform/context.ts";

/** What a `Delivery` tells the pool. */
export interface DeliveryListener {
  /** The channel has taken another value. `count` wraps as a 32-bit integer does. */
  delivered(count: number): void;
  /** A send rejected. Nothing more is sent. */
  failed(error: unknown): void;
}

/** Sends a run's values to its channel, in order and one at a time. The task's side bounds how many wait. */
export class Delivery {
  /** How many values the channel has taken. */
  count = 0;
  readonly #channel: Channel<unknown>;
  readonly #listener: DeliveryListener;
  readonly #controller = new AbortController();
  readonly #inCallersContext = saveContext();
  /** The first of them is being sent. */
  readonly #values: unknown[] = [];
  #isCancelled = false;
  #onEmpty: () => void = ignore;

  constructor(channel: Channel<unknown>, listener: DeliveryListener) {
    this.#channel = channel;
    this.#listener = listener;
  }

  /** Adds a value. The channel is called in a later microtask, so that it never runs inside the pool's code. */
  push(value: unknown): void {
    if (!this.#isCancelled && this.#values.push(value) === 1) void this.#inCallersContext(this.#sendAll);
  }

  /** Drops the values that wait, and aborts the send in progress without waiting for it. */
  cancel(reason: unknown): void {
    this.#isCancelled = true;
    this.#values.length = 0;
    this.#onEmpty();
    queueMicrotask(() => this.#controller.abort(reason));
  }

  /** Resolves once every value has been delivered or dropped. */
  whenEmpty(): Promise<void> {
    return new Promise((resolve) => {
      this.#onEmpty = resolve;
      if (this.#values.length === 0) resolve();
    });
  }

  readonly #sendAll = async (): Promise<void> => {
    const channel = this.#channel;
    const options = { signal: this.#controller.signal };
    await undefined;
    while (this.#values.length > 0) {
      try {
        await channel(this.#values[0], options);
      } catch (error) {
        if (!this.#isCancelled) this.#listener.failed(error);
        this.cancel(error);
      }
      if (this.#isCancelled) return;
      this.#values.shift();
      this.count = (this.count + 1) | 0;
      this.#listener.delivered(this.count);
    }
    this.#onEmpty();
  };
}
