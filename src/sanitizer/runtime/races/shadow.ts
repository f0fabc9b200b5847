// For each element of a shared block, a cell holds the number of a history: the accesses that a later one could still
// race with. Most elements have the same history, so an access is usually one comparison and one store.
import type { Access, Timeline } from "./timeline.ts";

/** The size of the largest element. Cells start at a multiple of it, so that none spans two elements. */
const MAX_CELL_BYTES = 8;

/** Histories that no cell has any more are dropped when there are this many, and one for each 64 cells. */
const SPARE_HISTORIES = 1024;

/** Of the accesses of one kind, the latest races with whatever an earlier one would. */
function kindOf({ isWrite, span: { party } }: Access): string {
  const who = party.hasSettled ? `${party.usedAtomics} ${party.isGenerator}` : party.id;
  return `${isWrite} ${who}`;
}

/** The histories of the bytes from `start` to `end` of one shared buffer. */
export class Shadow {
  /** The offset of the first cell in the buffer. */
  readonly start: number;
  /** The size of the smallest element that has been accessed. */
  cellBytes: number = MAX_CELL_BYTES;
  cells: Uint32Array;
  #histories: (readonly Access[])[] = [[]];
  #numbers = new Map<string, number>();
  #liveHistories = 0;
  /** What a cell adds to a history's index. A number up to this is from an earlier period, and stands for no access. */
  #base = 0;
  #period = 0;

  constructor(start: number, end: number) {
    this.start = start - (start % MAX_CELL_BYTES);
    this.cells = new Uint32Array(Math.ceil((end - this.start) / MAX_CELL_BYTES));
  }

  /** Makes ready for a view whose elements have this size. It returns whether a cursor's numbers are out of date. */
  prepare(elementBytes: number, period: number): boolean {
    if (period !== this.#period) this.#startOver(this.#base + this.#histories.length);
    this.#period = period;
    if (elementBytes < this.cellBytes) this.#split(elementBytes);
    else if (this.#histories.length > 2 * this.#liveHistories + SPARE_HISTORIES + this.cells.length / 64)
      this.#compact();
    else return false;
    return true;
  }

  /** The history that follows from `access`, or the earlier access that it races with. */
  next(number: number, access: Access, timeline: Timeline): number | Access {
    const history = this.#histories[Math.max(0, number - this.#base)] as readonly Access[];
    const rival = history.findLast((earlier) => timeline.races(earlier, access));
    if (rival !== undefined) return rival;
    if (history.some(({ span, isWrite }) => span === access.span && (isWrite || !access.isWrite)))
      return number;
    const latest = new Map<string, Access>();
    for (const each of [...history, access]) {
      const kind = kindOf(each);
      if (each.span.until >= (latest.get(kind)?.span.until ?? 0)) latest.set(kind, each);
    }
    return this.#numberOf([...latest.values()]);
  }

  #numberOf(history: readonly Access[]): number {
    const key = history.map(({ id }) => id).join();
    const number = this.#numbers.get(key) ?? this.#base + this.#histories.push(history) - 1;
    this.#numbers.set(key, number);
    return number;
  }

  #startOver(base: number): void {
    this.#histories = [[]];
    this.#numbers = new Map();
    this.#liveHistories = 0;
    this.#base = base;
  }

  #split(cellBytes: number): void {
    const parts = this.cellBytes / cellBytes;
    const old = this.cells;
    this.cells = new Uint32Array(old.length * parts);
    this.cellBytes = cellBytes;
    if (this.#histories.length === 1) return;
    for (let index = 0; index < this.cells.length; index++)
      this.cells[index] = old[Math.floor(index / parts)] as number;
  }

  #compact(): void {
    const { cells } = this;
    const [old, base] = [this.#histories, this.#base];
    const renumbered = new Uint32Array(old.length);
    this.#startOver(0);
    for (let index = 0; index < cells.length; index++) {
      const at = (cells[index] as number) - base;
      if (at > 0) cells[index] = renumbered[at] ||= this.#numberOf(old[at] as Access[]);
      else if (cells[index] !== 0) cells[index] = 0;
    }
    this.#liveHistories = this.#histories.length;
  }
}
