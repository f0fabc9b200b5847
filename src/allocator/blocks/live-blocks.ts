import { InvalidFreeError, pointAt } from "../../common/errors.ts";
import { formatBytes } from "../../common/size.ts";
import { AttachedFields } from "../../internal/attached-fields.ts";
import { captureCallSite } from "../../platform/stack/capture.ts";
import { withoutHelpers } from "../../platform/stack/user-frames.ts";
import type { Block } from "../allocator.ts";
import { knownBlock } from "../watcher.ts";
import { checkBlock } from "./block.ts";

/**
 * One allocator's entry for a block. A block that passed through several wrappers has a chain of them.
 * A removed entry is cleared and reused, so a recycled block makes no garbage.
 */
export interface BlockEntry {
  owner: object | undefined;
  record: unknown;
  readonly next: BlockEntry | undefined;
}

/** Keeps the chain in a private field of the block itself. */
class Tag extends AttachedFields {
  #first: BlockEntry;

  constructor(untagged: Block, first: BlockEntry) {
    super(untagged);
    this.#first = first;
  }

  static read(block: Block): BlockEntry | undefined {
    return #first in block ? (block as Tag).#first : undefined;
  }

  /** As `read`, for a value that is expected to be tagged: asking first would double the cost. */
  static expect(block: Block): BlockEntry | undefined {
    try {
      return (block as object as Tag).#first;
    } catch {
      return undefined;
    }
  }

  static write(tagged: Block, first: BlockEntry): void {
    (tagged as object as Tag).#first = first;
  }
}

function entryOf(owner: object | undefined, first: BlockEntry | undefined): BlockEntry | undefined {
  let entry = first;
  while (entry !== undefined && entry.owner !== owner) entry = entry.next;
  return entry;
}

/**
 * Which blocks an allocator has handed out, and its record for each. It goes by the object, so a
 * subarray is foreign and a detached block is still known. Empty blocks are never added.
 */
export class LiveBlocks<R> {
  readonly #label: string;

  constructor(label: string) {
    this.#label = label;
  }

  /** Adds a live block. */
  add(block: Block, record: R): BlockEntry {
    const first = Tag.read(block);
    if (first === undefined) return this.addNew(block, record);
    let entry = entryOf(undefined, first);
    if (entry === undefined) {
      entry = { owner: undefined, record: undefined, next: first };
      Tag.write(block, entry);
    }
    this.addAgain(entry, record);
    return entry;
  }

  /** As `add`, for a view that the caller has just made. On Node 26, finding no tag costs more than the view. */
  addNew(block: Block, record: R): BlockEntry {
    const entry = { owner: this, record, next: undefined };
    new Tag(block, entry);
    return entry;
  }

  /** Adds a block again with the entry that `add` returned. No other allocator may have added it since. */
  addAgain(entry: BlockEntry, record: R): void {
    entry.owner = this;
    entry.record = record;
  }

  /** The record of a live block, or `undefined` for an empty one. Throws for anything else. */
  find(block: Block): R | undefined {
    return this.#entry(block)?.record as R | undefined;
  }

  /** As `find`, and removes the block. */
  remove(block: Block): R | undefined {
    const entry = this.#entry(block);
    if (entry === undefined) return undefined;
    const record = entry.record as R;
    entry.owner = entry.record = undefined;
    return record;
  }

  #entry(block: Block): BlockEntry | undefined {
    const entry = entryOf(this, Tag.expect(block));
    if (entry === undefined) this.#checkEmpty(block);
    return entry;
  }

  #checkEmpty(block: Block): void {
    checkBlock(block);
    // One that has a tag was not empty when it was made: it has been detached.
    if (block.length === 0 && Tag.read(block) === undefined) return;
    const headline =
      `${this.#label} does not own this block of ${formatBytes(block.byteLength)}: it was already freed or ` +
      "reallocated, came from another allocator, or is a subarray. Pass the very object that alloc returned";
    const error = new InvalidFreeError([headline, ...(knownBlock(block)?.history() ?? [])].join("\n  "));
    pointAt(error, withoutHelpers(captureCallSite()));
    throw error;
  }
}
