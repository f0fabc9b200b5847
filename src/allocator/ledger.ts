import { InvalidFreeError } from "../core/errors.ts";
import { formatBytes } from "../core/size.ts";
import type { Block } from "./allocator.ts";
import { checkBlock } from "./block.ts";

/** One ledger's line on a block. A block that passed through several wrappers has a chain of them. */
interface Line {
  readonly ledger: object;
  readonly record: unknown;
  next: Line | undefined;
}

class Adopter {
  constructor(block: Block) {
    // biome-ignore lint/correctness/noConstructorReturn: a subclass's fields then land on the block
    return block;
  }
}

/**
 * Keeps the chain in a private field of the block itself. No reflection, comparison or clone sees it,
 * and it costs a tenth of a `Map` entry however many blocks are live.
 */
class Tag extends Adopter {
  #first: Line | undefined;

  static read(block: Block): Line | undefined {
    return #first in block ? (block as Tag).#first : undefined;
  }

  static write(block: Block, first: Line | undefined): void {
    const tagged = #first in block ? (block as Tag) : new Tag(block);
    tagged.#first = first;
  }
}

/**
 * Which blocks an allocator has handed out, and what it noted about each. It goes by the object, so a
 * subarray is foreign and a detached block is still known. Empty blocks are never entered.
 */
export class Ledger<R> {
  readonly #label: string;

  constructor(label: string) {
    this.#label = label;
  }

  /** Enters a live block. */
  add(block: Block, record: R): void {
    Tag.write(block, { ledger: this, record, next: Tag.read(block) });
  }

  /** The record of a live block, or `undefined` for an empty one. Throws for anything else. */
  find(block: Block): R | undefined {
    let line = typeof block === "object" && block !== null ? Tag.read(block) : undefined;
    while (line !== undefined && line.ledger !== this) line = line.next;
    if (line !== undefined) return line.record as R;
    this.#checkEmpty(block);
    return undefined;
  }

  /** Strikes out a block that `find` has a record for. */
  remove(block: Block): void {
    let line = Tag.read(block) as Line;
    if (line.ledger === this) {
      Tag.write(block, line.next);
      return;
    }
    while (line.next !== undefined && line.next.ledger !== this) line = line.next;
    line.next = line.next?.next;
  }

  #checkEmpty(block: Block): void {
    checkBlock(block);
    if (block.length === 0) return;
    throw new InvalidFreeError(
      `${this.#label} does not own this block of ${formatBytes(block.byteLength)}: it was already freed or ` +
        "reallocated, came from another allocator, or is a subarray. Pass the very object that alloc returned",
    );
  }
}
