// What the tests know about blocks. One `WeakMap` for each thread leads from a view to the record of its block,
// and from a buffer to the record of that buffer. So memory may be frozen, and a record goes with its memory.
//
// A block's record lasts for one life of the block. When the same bytes are given out again they get a new
// record and a new view, so an old view stays ended and the new owner is not affected.
import type { Block } from "../../allocator/allocator.ts";
import { findRecords, type KnownBlock, RECORDS } from "../../allocator/watcher.ts";
import { MemoryCorruptedError, pointAt } from "../../common/errors.ts";
import { formatBytes } from "../../common/size.ts";
import { findSanitizer } from "../../platform/sanitizer.ts";
import type { CallSite } from "../../platform/stack/capture.ts";
import { describeCallSite, hasUserFrame, withoutHelpers } from "../../platform/stack/user-frames.ts";
import { setThreadGlobal } from "../../platform/thread-global.ts";
import type { RangeMap } from "./range-map.ts";

/** This thread's records, which are created if there are none. */
export function records(): WeakMap<object, object> {
  return findRecords() ?? setThreadGlobal(RECORDS, new WeakMap());
}

/** The record of the block that `view` is, or that it is known to be a view of. */
export function blockRecordOf(view: ArrayBufferView): BlockRecord | undefined {
  return findRecords()?.get(view) as BlockRecord | undefined;
}

/** One block, or all those that an arena has given out since its last reset. */
export class Lifetime {
  hasEnded = false;
  freedAt: CallSite | undefined = undefined;
  /** What ended it, unless that was a plain `free` or `realloc`. It follows "freed when". */
  cause: string | undefined = undefined;

  close(freedAt: CallSite | undefined): void {
    this.hasEnded = true;
    this.freedAt = freedAt;
    findSanitizer()?.clearCache();
  }
}

/** Looks for stray writes between the blocks that an arena or a slab has cut from one chunk. */
export interface ChunkCheck {
  findDamage(): Error | undefined;
}

/** One life of one block. */
export class BlockRecord extends Lifetime implements KnownBlock {
  /** Whether a debug allocator's parent has the memory back, and may have handed it out again. */
  isReturned = false;
  readonly block: Block;
  readonly start: number;
  readonly end: number;
  /** The block that it was cut from, if that is known. */
  readonly parent: BlockRecord | undefined;
  readonly generation: Lifetime | undefined;
  allocatedAt: CallSite | undefined = undefined;
  collection: KnownBlock["collection"] = undefined;
  /** The blocks that were cut from it. */
  parts: RangeMap<BlockRecord> | undefined = undefined;
  /** Present while an arena or a slab holds it as a chunk. */
  chunk: ChunkCheck | undefined = undefined;
  readonly #owner: string;

  /** Begins the life of `block`. In a report, `owner` follows "A block". */
  constructor(block: Block, parent: BlockRecord | undefined, owner: string, generation?: Lifetime) {
    super();
    this.block = block;
    this.start = block.byteOffset;
    this.end = this.start + block.byteLength;
    this.parent = parent;
    this.generation = generation;
    this.#owner = owner;
    records().set(block, this);
  }

  /** Whether it may be used. That takes a step for each allocator that it was cut through, and no lookup. */
  get isLive(): boolean {
    return this.#ending === undefined;
  }

  /** What has ended it: its own free, its arena's reset, or the end of its chunk. */
  get #ending(): Lifetime | undefined {
    if (this.hasEnded) return this;
    if (this.generation?.hasEnded) return this.generation;
    return this.parent === undefined ? undefined : this.parent.#ending;
  }

  /** Itself, or the nearest block around it that has a stack. */
  get #traced(): BlockRecord | undefined {
    if (this.allocatedAt !== undefined) return this;
    return this.parent === undefined ? undefined : this.parent.#traced;
  }

  history(): string[] {
    const traced = this.#traced;
    const { freedAt, cause } = this.#ending ?? {};
    const lines: string[] = [];
    if (traced?.allocatedAt)
      lines.push(
        `${traced === this ? "" : "in a chunk "}allocated at ${describeCallSite(traced.allocatedAt)}`,
      );
    const place =
      freedAt && (cause === undefined || hasUserFrame(freedAt)) && `at ${describeCallSite(freedAt)}`;
    if (cause !== undefined) lines.push(`freed when ${cause}${place ? `, ${place}` : ""}`);
    else if (place) lines.push(`freed ${place}`);
    return lines;
  }

  /** The error for a misuse, such as "was written to after it was freed". */
  report(misuse: string): MemoryCorruptedError {
    const headline = `A block (${formatBytes(this.end - this.start)})${this.#owner} ${misuse}`;
    const error = new MemoryCorruptedError([headline, ...this.history()].join("\n  "));
    // The check may run far from the fault; the block's own line says more.
    const allocatedAt = this.#traced?.allocatedAt;
    if (allocatedAt) pointAt(error, withoutHelpers(allocatedAt));
    return error;
  }
}
