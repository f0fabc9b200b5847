import { Adopter } from "../../internal/adopter.ts";
import { InvalidFreeError } from "../../internal/errors.ts";
import { formatBytes } from "../../internal/size.ts";
import type { Block } from "../allocator.ts";
import { checkBlock } from "./block.ts";

/**
 * One ledger's line on a block. A block that passed through several wrappers has a chain of them. A
 * struck line is blanked and used again, so a recycled block makes no garbage.
 */
export interface Line {
  ledger: object | undefined;
  record: unknown;
  readonly next: Line | undefined;
}

/** Keeps the chain in a private field of the block itself. */
class Tag extends Adopter {
  #first: Line | undefined;

  static read(block: Block): Line | undefined {
    return #first in block ? (block as Tag).#first : undefined;
  }

  /** As `read`, for a value that is expected to be tagged: asking first would double the cost. */
  static expect(block: Block): Line | undefined {
    try {
      return (block as object as Tag).#first;
    } catch {
      return undefined;
    }
  }

  static write(block: Block, first: Line): void {
    const tagged = #first in block ? (block as Tag) : new Tag(block);
    tagged.#first = first;
  }
}

function lineOf(ledger: object | undefined, first: Line | undefined): Line | undefined {
  let line = first;
  while (line !== undefined && line.ledger !== ledger) line = line.next;
  return line;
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
  add(block: Block, record: R): Line {
    const first = Tag.read(block);
    let line = lineOf(undefined, first);
    if (line === undefined) {
      line = { ledger: undefined, record: undefined, next: first };
      Tag.write(block, line);
    }
    this.reopen(line, record);
    return line;
  }

  /** Enters a block again on the line that `add` gave it, if nobody has had the block in between. */
  reopen(line: Line, record: R): void {
    line.ledger = this;
    line.record = record;
  }

  /** The record of a live block, or `undefined` for an empty one. Throws for anything else. */
  find(block: Block): R | undefined {
    return this.#line(block)?.record as R | undefined;
  }

  /** As `find`, and strikes the block out. */
  remove(block: Block): R | undefined {
    const line = this.#line(block);
    if (line === undefined) return undefined;
    const record = line.record as R;
    line.ledger = line.record = undefined;
    return record;
  }

  #line(block: Block): Line | undefined {
    const line = lineOf(this, Tag.expect(block));
    if (line === undefined) this.#checkEmpty(block);
    return line;
  }

  #checkEmpty(block: Block): void {
    checkBlock(block);
    // One that has a tag was not empty when it was made: it has been detached.
    if (block.length === 0 && Tag.read(block) === undefined) return;
    throw new InvalidFreeError(
      `${this.#label} does not own this block of ${formatBytes(block.byteLength)}: it was already freed or ` +
        "reallocated, came from another allocator, or is a subarray. Pass the very object that alloc returned",
    );
  }
}
