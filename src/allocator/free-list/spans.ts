// The index of a free list: a two-level segregated fit over a range of addresses. Every byte belongs to
// one span. Spans are chained by address, and no two free ones, called gaps, are neighbours.
//
// Gaps are also listed by size class: 32 columns to a row, and a row to each doubling. One bitmap of the
// rows and one of each row's columns find the next class that has a gap, whatever the number of spans.
import { alignUp } from "../blocks/block.ts";

/** A run of bytes that is either one block or one gap. */
export interface Span {
  start: number;
  end: number;
  /** The list that a gap is in, or `TAKEN`. */
  sizeClass: number;
  below: Span | undefined;
  above: Span | undefined;
  previousGap: Span | undefined;
  nextGap: Span | undefined;
}

const TAKEN = -1;
const COLUMN_BITS = 5;
const COLUMNS = 1 << COLUMN_BITS;
const ROWS = 31;
const MAX_SPARES = 256;
const LAST_CLASS = ROWS * COLUMNS - 1;

/** Exact below 64 bytes. Above, the sizes in one class differ by under a 32nd. */
function sizeClassOf(bytes: number): number {
  if (bytes < COLUMNS) return bytes;
  if (bytes >= 2 ** 32) return Math.min(LAST_CLASS, sizeClassOf(Math.floor(bytes / 2)) + COLUMNS);
  const shift = 31 - COLUMN_BITS - Math.clz32(bytes);
  return shift * COLUMNS + (bytes >>> shift);
}

function highestBit(bits: number): number {
  return 31 - Math.clz32(bits);
}

function lowestBit(bits: number): number {
  return highestBit(bits & -bits);
}

function isGap(span: Span | undefined): span is Span {
  return span !== undefined && span.sizeClass !== TAKEN;
}

/**
 * Where a block of `bytes` would start in `span` and the gaps on both its sides, or -1 if it does not
 * fit there. It stays where it is if it can.
 */
export function startNear(span: Span, bytes: number, alignment: number): number {
  const { start, below, above } = span;
  const { end } = isGap(above) ? above : span;
  if (start % alignment === 0 && start + bytes <= end) return start;
  const lowest = alignUp(isGap(below) ? below.start : start, alignment);
  return lowest + bytes <= end ? lowest : -1;
}

/** Which parts of a range of addresses are taken. */
export class Spans {
  readonly #firstGaps: (Span | undefined)[] = new Array(LAST_CLASS + 1).fill(undefined);
  /** One row more than there is, so that a search may start past the last class. */
  readonly #columnBits = new Int32Array(ROWS + 1);
  #rowBits = 0;
  /** Merged spans to reuse: each new span that lives long is expensive to collect. */
  readonly #spares: Span[] = [];

  constructor(start: number, end: number) {
    if (end > start) this.#list(this.#newSpan(start, end, undefined, undefined));
  }

  /** The most bytes that `take` finds room for, with no alignment. */
  get largestBytes(): number {
    if (this.#rowBits === 0) return 0;
    const row = highestBit(this.#rowBits);
    const gap = this.#firstGaps[row * COLUMNS + highestBit(this.#columnBits[row] as number)] as Span;
    return gap.end - gap.start;
  }

  /** Takes a span from the smallest class whose first gap has room, if there is one. */
  take(bytes: number, alignment: number): Span | undefined {
    let gap = this.#firstGapFrom(sizeClassOf(bytes));
    // Unless padding is needed, the second try always fits.
    for (; gap !== undefined; gap = this.#firstGapFrom(gap.sizeClass + 1)) {
      const start = alignUp(gap.start, alignment);
      if (start + bytes > gap.end) continue;
      if (start === gap.start && start + bytes < gap.end) return this.#takeFront(gap, start + bytes);
      this.#unlist(gap);
      this.#trim(gap, start, start + bytes);
      return gap;
    }
    return undefined;
  }

  /** Gives a taken span the place that `startNear` found. */
  shift(span: Span, start: number, bytes: number): void {
    this.#absorbGaps(span);
    this.#trim(span, start, start + bytes);
  }

  /** Frees a taken span. */
  release(span: Span): void {
    const { below, above } = span;
    if (isGap(below) && (above === undefined || above.sizeClass === TAKEN)) {
      below.end = span.end;
      below.above = above;
      if (above !== undefined) above.below = below;
      this.#retire(span);
      this.#relist(below);
    } else {
      this.#absorbGaps(span);
      this.#list(span);
    }
  }

  /** The usual case of `take`. The gap stays the same object, and so usually keeps its place in its list. */
  #takeFront(gap: Span, end: number): Span {
    const span = this.#newSpan(gap.start, end, gap.below, gap);
    gap.start = end;
    this.#relist(gap);
    return span;
  }

  /** Makes a gap that has changed size the first of its class. */
  #relist(gap: Span): void {
    if (gap.previousGap === undefined && gap.sizeClass === sizeClassOf(gap.end - gap.start)) return;
    this.#unlist(gap);
    this.#list(gap);
  }

  #absorbGaps(span: Span): void {
    const { below, above } = span;
    if (isGap(below)) {
      this.#unlist(below);
      span.start = below.start;
      span.below = below.below;
      if (span.below !== undefined) span.below.above = span;
      this.#retire(below);
    }
    if (isGap(above)) {
      this.#unlist(above);
      span.end = above.end;
      span.above = above.above;
      if (span.above !== undefined) span.above.below = span;
      this.#retire(above);
    }
  }

  /** Cuts a span, whose neighbours are taken, down to a part. The rest become gaps. */
  #trim(span: Span, start: number, end: number): void {
    if (span.start < start) this.#list(this.#newSpan(span.start, start, span.below, span));
    if (end < span.end) this.#list(this.#newSpan(end, span.end, span, span.above));
    span.start = start;
    span.end = end;
  }

  #retire(span: Span): void {
    span.below = span.above = undefined;
    if (this.#spares.length < MAX_SPARES) this.#spares.push(span);
  }

  #newSpan(start: number, end: number, below: Span | undefined, above: Span | undefined): Span {
    const span = this.#spares.pop() ?? {
      start,
      end,
      sizeClass: TAKEN,
      below,
      above,
      previousGap: undefined,
      nextGap: undefined,
    };
    span.start = start;
    span.end = end;
    span.below = below;
    span.above = above;
    if (below !== undefined) below.above = span;
    if (above !== undefined) above.below = span;
    return span;
  }

  #firstGapFrom(sizeClass: number): Span | undefined {
    let row = sizeClass >> COLUMN_BITS;
    let columns = (this.#columnBits[row] as number) & (-1 << (sizeClass % COLUMNS));
    if (columns === 0) {
      const rows = this.#rowBits & (-2 << row);
      if (rows === 0) return undefined;
      row = lowestBit(rows);
      columns = this.#columnBits[row] as number;
    }
    return this.#firstGaps[row * COLUMNS + lowestBit(columns)];
  }

  #list(gap: Span): void {
    const sizeClass = sizeClassOf(gap.end - gap.start);
    const row = sizeClass >> COLUMN_BITS;
    const next = this.#firstGaps[sizeClass];
    gap.sizeClass = sizeClass;
    gap.nextGap = next;
    if (next !== undefined) next.previousGap = gap;
    this.#firstGaps[sizeClass] = gap;
    (this.#columnBits[row] as number) |= 1 << (sizeClass % COLUMNS);
    this.#rowBits |= 1 << row;
  }

  #unlist(gap: Span): void {
    const { sizeClass, previousGap, nextGap } = gap;
    gap.sizeClass = TAKEN;
    gap.previousGap = gap.nextGap = undefined;
    if (nextGap !== undefined) nextGap.previousGap = previousGap;
    if (previousGap !== undefined) {
      previousGap.nextGap = nextGap;
      return;
    }
    this.#firstGaps[sizeClass] = nextGap;
    if (nextGap !== undefined) return;
    const row = sizeClass >> COLUMN_BITS;
    (this.#columnBits[row] as number) &= ~(1 << (sizeClass % COLUMNS));
    if (this.#columnBits[row] === 0) this.#rowBits &= ~(1 << row);
  }
}
