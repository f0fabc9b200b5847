import type { Shadow } from "./shadow.ts";
import type { Access, Span, Timeline } from "./timeline.ts";

/** An element that two accesses race on. */
export interface Race {
  readonly index: number;
  readonly earlier: Access;
}

/** The size of an element. A `DataView` is indexed by bytes. */
export function elementBytesOf(view: ArrayBufferView): number {
  return (view as Uint8Array).BYTES_PER_ELEMENT ?? 1;
}

/** Records one access in one shadow. It remembers what each history becomes, since a loop meets few. */
export class Cursor {
  readonly access: Access;
  /** The view whose elements it counts in. */
  view: ArrayBufferView | undefined = undefined;
  readonly #place: number;
  readonly #span: Span;
  readonly #shadow: Shadow;
  readonly #timeline: Timeline;
  readonly #cells: Uint32Array;
  readonly #successors = new Map<number, number>();
  #length = 0;
  #firstCell = 0;
  #cellsPerElement = 1;
  /** The last change of a history. */
  #from = -1;
  #to = -1;

  constructor(access: Access, place: number, shadow: Shadow, timeline: Timeline) {
    this.access = access;
    this.#place = place;
    this.#span = access.span;
    this.#shadow = shadow;
    this.#timeline = timeline;
    this.#cells = shadow.cells;
  }

  aimAt(view: ArrayBufferView): void {
    const { start, cellBytes } = this.#shadow;
    this.view = view;
    this.#length = (view as Uint8Array).length ?? 0;
    this.#firstCell = ((view.byteOffset - start) / cellBytes) | 0;
    this.#cellsPerElement = (elementBytesOf(view) / cellBytes) | 0;
  }

  /** Whether it records what `place` does to `view` now. */
  isFor(view: ArrayBufferView, place: number): boolean {
    return view === this.view && place === this.#place && this.#timeline.isCurrent(this.#span);
  }

  /** Records one element, and returns whether that is all: it is in bounds, and does not race. */
  accepts(index: number): boolean {
    if (index >>> 0 !== index || index >= this.#length) return false;
    if (this.#cellsPerElement === 1) {
      const cell = this.#firstCell + index;
      const history = this.#cells[cell];
      if (history === this.#from) this.#cells[cell] = this.#to;
      if (history === this.#from || history === this.#to) return true;
    }
    return this.record(index, index + 1) === undefined;
  }

  /** Records the elements from `start` to `end`, up to the first that races. */
  record(start: number, end: number): Race | undefined {
    const cells = this.#cells;
    // A view of the whole buffer reaches past the block.
    const endCell = Math.min(this.#firstCell + end * this.#cellsPerElement, cells.length);
    for (let cell = Math.max(0, this.#firstCell + start * this.#cellsPerElement); cell < endCell; cell++) {
      const history = cells[cell] as number;
      if (history === this.#to) continue;
      const earlier = history === this.#from ? undefined : this.#learn(history);
      if (earlier !== undefined)
        return { index: Math.floor((cell - this.#firstCell) / this.#cellsPerElement), earlier };
      cells[cell] = this.#to;
    }
    return undefined;
  }

  /** Finds what `history` becomes, or returns the access in it that races. */
  #learn(history: number): Access | undefined {
    let next: number | Access | undefined = this.#successors.get(history);
    if (next === undefined) {
      next = this.#shadow.next(history, this.access, this.#timeline);
      if (typeof next !== "number") return next;
      this.#successors.set(history, next);
    }
    this.#from = history;
    this.#to = next;
    return undefined;
  }
}
