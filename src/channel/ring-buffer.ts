const FIRST_SLOTS = 16;

/** First in, first out, in an array that doubles when it is full. Its owner bounds the length. */
export class RingBuffer<T> {
  length = 0;
  #slots: (T | undefined)[] = new Array(FIRST_SLOTS).fill(undefined);
  #head = 0;

  /** Adds at the back. */
  push(value: T): void {
    if (this.length === this.#slots.length) this.#grow();
    this.#slots[(this.#head + this.length++) & (this.#slots.length - 1)] = value;
  }

  /** Takes the front value, of which there must be one. */
  shift(): T {
    const value = this.#slots[this.#head] as T;
    this.#slots[this.#head] = undefined;
    this.#head = (this.#head + 1) & (this.#slots.length - 1);
    this.length--;
    return value;
  }

  #grow(): void {
    const slots = this.#slots;
    this.#slots = slots
      .slice(this.#head)
      .concat(slots.slice(0, this.#head), new Array(slots.length).fill(undefined));
    this.#head = 0;
  }
}
