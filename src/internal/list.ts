/** What an item needs to stand in a `List`. It can be in one list at a time. */
export interface Linked<T> {
  previous: T | undefined;
  next: T | undefined;
}

/** A queue whose items hold their own links, so any item leaves in constant time. */
export class List<T extends Linked<T>> implements Iterable<T> {
  first: T | undefined = undefined;
  last: T | undefined = undefined;
  length = 0;

  /** Adds at the back. */
  push(item: T): void {
    this.insertBefore(item, undefined);
  }

  /** Adds ahead of `next`, or at the back if there is none. */
  protected insertBefore(item: T, next: T | undefined): void {
    const previous = next === undefined ? this.last : next.previous;
    item.previous = previous;
    item.next = next;
    if (previous === undefined) this.first = item;
    else previous.next = item;
    if (next === undefined) this.last = item;
    else next.previous = item;
    this.length++;
  }

  /** Takes out an item, which must be in this list. */
  remove(item: T): void {
    const { previous, next } = item;
    if (previous === undefined) this.first = next;
    else previous.next = next;
    if (next === undefined) this.last = previous;
    else next.previous = previous;
    item.previous = item.next = undefined;
    this.length--;
  }

  /** Whether an item that is in no other list is in this one. */
  has(item: T): boolean {
    return item.previous !== undefined || item === this.first;
  }

  /** Takes out the front item. */
  shift(): T | undefined {
    const item = this.first;
    if (item !== undefined) this.remove(item);
    return item;
  }

  /** Front to back. The current item may be removed on the way. */
  *[Symbol.iterator](): Iterator<T> {
    for (let item = this.first; item !== undefined; ) {
      const next: T | undefined = item.next;
      yield item;
      item = next;
    }
  }
}
