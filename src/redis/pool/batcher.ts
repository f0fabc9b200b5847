const MAX_ITEMS = 256;
const MAX_BYTES = 1024 ** 2;

interface Batch<T> {
  readonly items: T[];
  readonly sent: Promise<void>;
  bytes: number;
}

const endOfTurn = (): Promise<unknown> => new Promise((resolve) => process.nextTick(resolve));

/** Gathers what is pushed within a moment into a few calls of bounded size, in order. */
export class Batcher<T> {
  readonly #send: (items: T[]) => Promise<void>;
  readonly #linger: () => Promise<unknown>;
  #open: Batch<T> | undefined;

  /** A batch takes more items until `linger` resolves: by default, for this turn of the event loop. */
  constructor(send: (items: T[]) => Promise<void>, linger = endOfTurn) {
    this.#send = send;
    this.#linger = linger;
  }

  /** Settles as the call that carries `item` does. */
  push(item: T, bytes = 0): Promise<void> {
    let batch = this.#open;
    if (batch === undefined || batch.items.length >= MAX_ITEMS || batch.bytes + bytes > MAX_BYTES) {
      const items: T[] = [];
      const sent = this.#linger().then(() => {
        if (this.#open?.items === items) this.#open = undefined;
        return this.#send(items);
      });
      batch = this.#open = { items, sent, bytes: 0 };
    }
    batch.items.push(item);
    batch.bytes += bytes;
    return batch.sent;
  }
}
