/** A run of bytes, by its offsets in a buffer. */
export interface Range<T> {
  readonly start: number;
  readonly end: number;
  readonly value: T;
}

/** Says what each byte of a buffer last belonged to. Its ranges are in order, and never overlap. */
export class RangeMap<T> {
  ranges: Range<T>[] = [];

  /** The ranges that have any of these bytes. */
  overlapping(start: number, end: number): Range<T>[] {
    return this.ranges.slice(...this.#indicesOf(start, end));
  }

  /** The value of the range that has all of these bytes. */
  find(start: number, end: number): T | undefined {
    const range = this.ranges[this.#firstAfter(start)];
    return range !== undefined && range.start <= start && end <= range.end ? range.value : undefined;
  }

  /** Gives these bytes to `value`. Older ranges keep the rest of theirs. */
  set(start: number, end: number, value: T): void {
    const [from, to] = this.#indicesOf(start, end);
    const [first, last] = [this.ranges[from] as Range<T>, this.ranges[to - 1] as Range<T>];
    const pieces = [{ start, end, value }];
    if (from < to && first.start < start) pieces.unshift({ ...first, end: start });
    if (from < to && last.end > end) pieces.push({ ...last, start: end });
    this.ranges.splice(from, to - from, ...pieces);
  }

  /** Removes what `value` still has of these bytes. */
  delete(start: number, end: number, value: T): void {
    const [from, to] = this.#indicesOf(start, end);
    for (let index = to - 1; index >= from; index--) {
      if (this.ranges[index]?.value === value) this.ranges.splice(index, 1);
    }
  }

  #indicesOf(start: number, end: number): [from: number, to: number] {
    const from = this.#firstAfter(start);
    let to = from;
    while ((this.ranges[to]?.start ?? end) < end) to++;
    return [from, to];
  }

  /** The index of the first range that ends after `offset`. */
  #firstAfter(offset: number): number {
    let [low, high] = [0, this.ranges.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((this.ranges[middle] as Range<T>).end > offset) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}
