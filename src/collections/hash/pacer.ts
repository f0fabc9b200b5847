import type { Growable } from "../storage/growable.ts";

/** A pass over all entries is paid for by 2^-6 as many edits, or by gaining that share of room. */
const PASS_SHIFT = 6;

/** How many passes a table may make before it has paid. Filling a cap to its last byte takes a few. */
const PASSES_AHEAD = 8;

/**
 * Keeps the amortized cost of an edit constant near a cap. There a table can win a little room with a pass over all
 * its entries: a tiny growth, a trim or a compaction. A table that has made too many is refused instead.
 */
export class Pacer {
  deletions = 0;
  readonly #table: { readonly length: number };
  /** The count of edits at which the passes so far are paid for. */
  #paidAt = 0;

  constructor(table: { readonly length: number }) {
    this.#table = table;
  }

  /** Whether the table may make one more pass. */
  get allowsPass(): boolean {
    return this.#paidAt - this.#edits <= (this.#table.length >>> PASS_SHIFT) * PASSES_AHEAD;
  }

  countPass(): void {
    this.#paidAt = Math.max(this.#paidAt, this.#edits) + (this.#table.length >>> PASS_SHIFT);
  }

  /** Allows no pass until edits have paid for one. */
  pause(): void {
    this.#paidAt = this.#edits + (this.#table.length >>> PASS_SHIFT) * (PASSES_AHEAD + 1) + 1;
  }

  /** Grows `memory` to at least `needed`. */
  grow(memory: Growable, needed: number, wanted: number): void {
    const paidFor = memory.capacity + (memory.capacity >>> PASS_SHIFT);
    const least = this.allowsPass ? needed : Math.max(needed, paidFor);
    memory.grow(least, wanted, paidFor - least);
    if (memory.capacity < paidFor) this.countPass();
  }

  /** Insertions and deletions. */
  get #edits(): number {
    return this.#table.length + this.deletions * 2;
  }
}
