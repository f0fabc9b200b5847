import { ChannelClosedError } from "../common/errors.ts";
import { inSentence } from "../common/text.ts";
import { type Waiter, WaitQueue } from "../internal/calls/wait-queue.ts";
import { type Receiver, type SignalOptions, signalOf } from "./channel.ts";

/** A receive that waits for a message. It has left the queue by the time either method is called. */
export interface WaitingReceive<T> extends Waiter<WaitingReceive<T>> {
  deliver(message: T): void;
  /** The inbox is closed and drained. */
  end(): void;
}

/** Decides when one case of a `select` has its turn. */
export interface Turn {
  /** How often in a row `select` has chosen another case while this one was ready. */
  passedOver: number;
}

/**
 * An inbox or an outbox. A case is usually a new object in each call of `select`, so its turn is kept here.
 * An older copy of the library creates these without the optional fields.
 */
export interface TurnKeeper extends Turn {
  /** How many cases of the current call use it. */
  caseCount?: number;
  /** The turns of the second and later cases that use it. It is itself the turn of the first. */
  furtherTurns?: Turn[];
}

/**
 * Where `select` finds the inbox behind a receiver. Other copies of the library use the public members
 * of `Inbox` through it, so those stay as they are unless the number changes.
 */
export const INBOX: unique symbol = Symbol.for("allokit.inbox.1");

/** The receiving half of a queue or a port: who waits, in what order, and how it ends. */
export abstract class Inbox<T> implements TurnKeeper {
  /** Set once no more messages will come. `error` is what it was closed with, if anything. */
  closure: { readonly error: unknown } | undefined = undefined;
  passedOver = 0;
  caseCount = 0;
  protected readonly waiters = new WaitQueue<WaitingReceive<T>>(
    (at) => `a receive from ${inSentence(this.label)}, which is open and empty${at}`,
    () => this.afterLeave?.(),
  );
  protected readonly label: string;

  constructor(label: string) {
    this.label = label;
  }

  /** Whether a new receive may take a message now, with no other ahead of it. */
  isAvailable(): boolean {
    return this.waiters.length === 0 && this.hasMessage();
  }

  /** Takes the next message, of which there must be one. */
  abstract take(): T;

  /** Adds a waiter. It may be served at once. */
  join(waiter: WaitingReceive<T>): void {
    this.waiters.push(waiter);
    this.serve();
  }

  /** Removes a waiter. */
  leave(waiter: WaitingReceive<T>): void {
    this.waiters.remove(waiter);
    this.afterLeave?.();
  }

  /** The error for a send or a receive that comes too late. */
  closedError(): ChannelClosedError {
    const cause = this.closure?.error;
    return new ChannelClosedError(`${this.label} is closed`, cause === undefined ? undefined : { cause });
  }

  /** The part of the inbox that users see. */
  receiver(): Receiver<T> & { readonly [INBOX]: Inbox<T> } {
    return {
      [INBOX]: this,
      receive: (options) => this.#receive(options),
      [Symbol.asyncIterator]: () => this.#iterate(),
    };
  }

  protected abstract hasMessage(): boolean;

  /** Called when a waiter has left without a message. */
  protected afterLeave?(): void;

  /** Hands messages to those who wait, and tells the rest if there will be no more. */
  protected serve(): void {
    const { waiters } = this;
    while (waiters.length > 0 && this.hasMessage()) waiters.shift()?.deliver(this.take());
    if (this.closure !== undefined) while (waiters.length > 0) waiters.shift()?.end();
  }

  #receive(options: SignalOptions | undefined): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      const signal = signalOf("receive", options);
      signal?.throwIfAborted();
      if (this.isAvailable()) return resolve(this.take());
      const end = (): void => reject(this.closedError());
      this.join({ deliver: resolve, end, reject, signal, previous: undefined, next: undefined });
    });
  }

  /** Not a generator, which is slower, would await each message, and cannot be left during a `next()`. */
  #iterate(): AsyncIterableIterator<T> {
    const done = { done: true, value: undefined } as const;
    const pending = new Set<WaitingReceive<T>>();
    let hasReturned = false;
    const wait = (resolve: (step: IteratorResult<T>) => void, reject: (error: unknown) => void): void => {
      const waiter: WaitingReceive<T> = {
        deliver: (value) => {
          pending.delete(waiter);
          resolve({ done: false, value });
        },
        end: () => {
          pending.delete(waiter);
          if (hasReturned || this.closure?.error === undefined) resolve(done);
          else reject(this.closure.error);
        },
        previous: undefined,
        next: undefined,
      };
      pending.add(waiter);
      this.join(waiter);
    };
    const iterator: AsyncIterableIterator<T> = {
      next: () => {
        if (hasReturned) return Promise.resolve(done);
        return this.isAvailable() ? Promise.resolve({ done: false, value: this.take() }) : new Promise(wait);
      },
      return: async () => {
        hasReturned = true;
        // A `next()` that nobody waits for any more must not swallow a message.
        for (const waiter of pending) {
          this.leave(waiter);
          waiter.end();
        }
        return done;
      },
      [Symbol.asyncIterator]: () => iterator,
    };
    return iterator;
  }
}
