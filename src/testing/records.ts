// What the tests know about blocks. One `WeakMap` for each thread leads from a view to the record of its block,
// and from a buffer to the record of that buffer. So memory may be frozen, and a record goes with its memory.
//
// A block's record lasts for one life of the block. When the same bytes are given out again they get a new
// record, so an old view stays ended and the new owner is not affected.
import type { Block } from "../allocator/allocator.ts";
import { type BlockWatcher, FAILURE_HOOK, findRecords, RECORDS } from "../allocator/watcher.ts";
import { MemoryCorruptedError, pointAt } from "../common/errors.ts";
import { formatBytes } from "../common/size.ts";
import type { CallSite } from "../platform/stack/capture.ts";
import { describeCallSite } from "../platform/stack/user-frames.ts";

/** Hears of one request of `bytes`, and throws to make it fail. */
export type FailureHook = BlockWatcher["request"];

/** The bytes of a freed block, as offsets into its buffer. Earlier releases read and write this shape too. */
export interface FreedRange {
  readonly start: number;
  readonly end: number;
  /** Whether the debug allocator's parent has the memory back, and may have handed it out again. */
  isReturned: boolean;
  /** The error for a misuse, such as "was written to after it was freed". */
  report(misuse: string): Error;
}

/** The key under which earlier releases keep a buffer's freed ranges on the buffer. */
const FREED_RANGES = /* @__PURE__ */ Symbol.for("allokit.freedRanges");

/** An arena or a slab with more live blocks than this gives out the rest unwatched. */
const MAX_WATCHED_BLOCKS = 65_536;

function records(): WeakMap<object, object> {
  const known = findRecords();
  if (known !== undefined) return known;
  const value = new WeakMap<object, object>();
  Reflect.defineProperty(globalThis, RECORDS, { value, configurable: true });
  return value;
}

/** The record of the block that `view` is, or that lent it. */
export function blockRecordOf(view: ArrayBufferView): BlockRecord | undefined {
  return findRecords()?.get(view) as BlockRecord | undefined;
}

/** One life of one block. */
export class BlockRecord implements FreedRange {
  /** The end of a block reaches all its parts at once, so a check of an access needs to read only this. */
  isLive = true;
  isReturned = false;
  readonly start: number;
  readonly end: number;
  /** The block that it was cut from, if that is known. */
  readonly parent: BlockRecord | undefined;
  /** The live blocks that were cut from it. */
  parts: Set<BlockRecord> | undefined = undefined;
  /** Only a debug allocator records these. A stack for each block of an arena would slow a sweep too much. */
  allocatedAt: CallSite | undefined = undefined;
  freedAt: CallSite | undefined = undefined;
  readonly #owner: string;

  /** Begins the life of `block`. In a report, `owner` follows "A block". */
  constructor(block: Block, parent: BlockRecord | undefined, owner: string) {
    this.start = block.byteOffset;
    this.end = this.start + block.byteLength;
    this.parent = parent;
    this.#owner = owner;
    if (parent !== undefined) {
      parent.parts ??= new Set();
      parent.parts.add(this);
    }
    records().set(block, this);
  }

  /** Ends the block, and every block that was cut from it. */
  finish(): void {
    this.isLive = false;
    this.parent?.parts?.delete(this);
    for (const part of this.parts ?? []) part.finish();
  }

  report(misuse: string): MemoryCorruptedError {
    let traced: BlockRecord | undefined = this;
    while (traced !== undefined && traced.allocatedAt === undefined) traced = traced.parent;
    const allocatedAt = traced?.allocatedAt;
    const lines = [`A block (${formatBytes(this.end - this.start)})${this.#owner} ${misuse}`];
    if (allocatedAt)
      lines.push(`${traced === this ? "" : "in a chunk "}allocated at ${describeCallSite(allocatedAt)}`);
    if (this.freedAt) lines.push(`freed at ${describeCallSite(this.freedAt)}`);
    const error = new MemoryCorruptedError(lines.join("\n  "));
    // The check may run far from the fault; the block's own line says more.
    if (allocatedAt) pointAt(error, allocatedAt);
    return error;
  }
}

/** Keeps the records of the blocks of one arena or slab. */
class PartWatcher implements BlockWatcher {
  readonly request: FailureHook;
  readonly #live = new Set<BlockRecord>();

  constructor(hook: FailureHook = () => {}) {
    this.request = hook;
  }

  begin(block: Block, place: Block): void {
    const known = blockRecordOf(place);
    const chunk = known !== undefined && this.#live.has(known) ? known.parent : known;
    if (this.#live.size < MAX_WATCHED_BLOCKS)
      this.#live.add(new BlockRecord(block, chunk, " of an arena or a slab"));
    // A slab gives the same object out again, which must not keep the record of its last life.
    else records().delete(block);
  }

  end(block: Block): void {
    const record = blockRecordOf(block);
    if (record !== undefined && this.#live.delete(record)) record.finish();
  }

  endAll(): void {
    for (const record of this.#live) record.finish();
    this.#live.clear();
  }
}

/** A buffer as earlier releases of the library see it. A frozen one has neither key. */
type MarkedBuffer = ArrayBufferLike & { [FAILURE_HOOK]?: FailureHook; [FREED_RANGES]?: Set<FreedRange> };

/** What holds for every view of one buffer, also for a view that has no record. */
export class BufferRecord {
  /** The blocks that debug allocators have freed. */
  readonly freed: Set<FreedRange>;
  readonly #buffer: MarkedBuffer;
  #failureHook: FailureHook | undefined;

  /** The record of `buffer`, which is made if there is none. */
  static of(buffer: ArrayBufferLike): BufferRecord {
    return (records().get(buffer) as BufferRecord | undefined) ?? new BufferRecord(buffer);
  }

  /** The freed blocks of any buffer. It makes no record. */
  static freedIn(buffer: MarkedBuffer): Iterable<FreedRange> {
    return (findRecords()?.get(buffer) as BufferRecord | undefined)?.freed ?? buffer[FREED_RANGES] ?? [];
  }

  private constructor(buffer: MarkedBuffer) {
    this.#buffer = buffer;
    this.freed = buffer[FREED_RANGES] ?? new Set();
    Reflect.defineProperty(buffer, FREED_RANGES, { value: this.freed });
    records().set(buffer, this);
  }

  /** Gives `hook` to each arena or slab that goes on to take a chunk of this buffer. */
  setFailureHook(hook: FailureHook): void {
    this.#failureHook = hook;
    Reflect.defineProperty(this.#buffer, FAILURE_HOOK, { value: hook, configurable: true });
  }

  /** Starts to watch an arena or a slab that has taken a chunk of this buffer. */
  watch(): BlockWatcher {
    return new PartWatcher(this.#buffer[FAILURE_HOOK] ?? this.#failureHook);
  }
}
