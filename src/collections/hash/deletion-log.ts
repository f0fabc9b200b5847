/** One deletion: the entry at `last` moved to `index`, and the table ends at `last`. A `clear` has a `last` of 0. */
interface Deletion {
  readonly index: number;
  readonly last: number;
  next: Deletion | undefined;
}

/**
 * Lets iterators follow a table's deletions, each of which moves the last entry. The deletions form a
 * list of which the log holds only the end, so the part that every iterator has read is garbage.
 */
export class DeletionLog {
  #latest: Deletion = { index: 0, last: 0, next: undefined };
  #iterators = 0;

  record(index: number, last: number): void {
    if (this.#iterators === 0) return;
    const deletion = { index, last, next: undefined };
    this.#latest.next = deletion;
    this.#latest = deletion;
  }

  /** Yields `read(index)` once for each entry, whatever is deleted or inserted meanwhile, as a `Map` does. */
  *iterate<T>(rows: { readonly length: number }, read: (index: number) => T): Generator<T, undefined> {
    let seen = this.#latest;
    let cursor = 0;
    /** Entries that were moved to before the cursor, and are still to be visited. */
    const missed = new Set<number>();
    // One iterator for good: each new one would have to skip all that the set has deleted.
    const pending = missed.values();
    this.#iterators++;
    try {
      for (;;) {
        for (; seen.next !== undefined; seen = seen.next) {
          const { index, last } = seen.next;
          const isUnvisited = last >= cursor || missed.delete(last);
          cursor = Math.min(cursor, last);
          if (last === 0) missed.clear();
          else if (isUnvisited && index < cursor) missed.add(index);
          else missed.delete(index);
        }
        if (missed.size > 0) {
          const index = pending.next().value as number;
          missed.delete(index);
          yield read(index);
        } else if (cursor < rows.length) yield read(cursor++);
        else return;
      }
    } finally {
      this.#iterators--;
    }
  }
}
