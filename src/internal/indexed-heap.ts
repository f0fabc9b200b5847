/** What an item needs to stand in an `IndexedHeap`. It can be in one at a time. */
export interface Indexed {
  /** Its place, or -1. */
  heapIndex: number;
}

/** A binary heap whose items know their place, so that any can move or leave in logarithmic time. */
export class IndexedHeap<T extends Indexed> {
  readonly #items: T[] = [];
  readonly #precedes: (a: T, b: T) => boolean;

  constructor(precedes: (a: T, b: T) => boolean) {
    this.#precedes = precedes;
  }

  get length(): number {
    return this.#items.length;
  }

  get first(): T | undefined {
    return this.#items[0];
  }

  /** Adds an item, or moves one whose order has changed. */
  place(item: T): void {
    const items = this.#items;
    let index = item.heapIndex < 0 ? items.push(item) - 1 : item.heapIndex;
    while (index > 0 && this.#precedes(item, items[(index - 1) >> 1] as T))
      index = this.#pull((index - 1) >> 1, index);
    for (let child = 2 * index + 1; child < items.length; child = 2 * index + 1) {
      if (child + 1 < items.length && this.#precedes(items[child + 1] as T, items[child] as T)) child++;
      if (!this.#precedes(items[child] as T, item)) break;
      index = this.#pull(child, index);
    }
    items[index] = item;
    item.heapIndex = index;
  }

  /** Takes out an item, if it is in the heap. */
  remove(item: T): void {
    if (item.heapIndex < 0) return;
    const last = this.#items.pop() as T;
    last.heapIndex = item.heapIndex;
    if (last !== item) this.place(last);
    item.heapIndex = -1;
  }

  /** Moves the item at `from` into the gap at `to`, and returns the new gap. */
  #pull(from: number, to: number): number {
    const item = this.#items[from] as T;
    this.#items[to] = item;
    item.heapIndex = to;
    return from;
  }
}
